#!/usr/bin/env bash
# With buffered image I/O a write fails only at the image's sync, and only at the first.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

# A loop device's page cache accepts each write, and drops it if the server then refuses it.
late_failing_image() {
    faulty_image 1M EIO
    attach_loop nbd/disk
    ln -sfn "$loop" image
}

the_bare_image_reports_a_lost_write_only_once() {
    late_failing_image
    exec 3<>image
    touch fail-writes
    fails_with 'input/output error' write_at image 0 /dev/zero bs=4K count=1 conv=fsync
    rm fail-writes
    sync image
    cmp backing expected
}
check the_bare_image_reports_a_lost_write_only_once

pages_that_are_still_cached_are_written_again() {
    late_failing_image
    mount_image "image_io=buffered,io_engine=$1,$LAZY"
    touch fail-writes
    write_new 0 $((32 * PAGE))
    fails_with 'input/output error' sync mnt/disk
    fails_with 'input/output error' sync mnt/disk
    rm fail-writes
    cmp mnt/disk expected
    sync mnt/disk
    cmp backing expected
}

every_later_sync_fails_once_a_lost_page_is_gone() {
    late_failing_image
    mount_image "image_io=buffered,io_engine=$1,cache_size=64K,timeout=0,$LAZY"
    touch fail-writes
    write_new 0 $((64 * PAGE))
    fails_with 'input/output error' sync mnt/disk
    rm fail-writes
    fails_with 'input/output error' sync mnt/disk
    fails_with 'input/output error' blkcachectl flush mnt
    fails_with 'input/output error' write_at mnt/disk 0 /dev/zero bs=4K count=1 oflag=dsync
    unmount mnt
    await_exit 1
}

every_later_sync_fails_once_a_zeroing_may_be_lost() {
    require qemu-io
    late_failing_image
    mount_image "image_io=buffered,timeout=0,$LAZY"
    # Not fallocate(1), which syncs.
    qemu-io --format raw --cache unsafe -c 'write -q -z 512K 64K' mnt/disk
    expect "$(counter image_zeroes) $(counter image_syncs)" = '1 0'
    touch fail-writes
    write_new 0 "$PAGE"
    fails_with 'input/output error' sync mnt/disk
    rm fail-writes
    fails_with 'input/output error' sync mnt/disk
    unmount mnt
    await_exit 1
}
check every_later_sync_fails_once_a_zeroing_may_be_lost

for engine in "${engines[@]}"; do
    check pages_that_are_still_cached_are_written_again "$engine"
    check every_later_sync_fails_once_a_lost_page_is_gone "$engine"
done

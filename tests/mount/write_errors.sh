#!/usr/bin/env bash
# Data that cannot be written is kept, reported, and written once that is possible.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

# kept_until MESSAGE CURE...: fsync fails each time, and succeeds after the cure.
kept_until() {
    fails_with "$1" sync mnt/disk
    fails_with "$1" sync mnt/disk
    expect "$(counter dirty_pages)" -gt 0
    expect "$(counter io_errors)" -gt 0
    cmp mnt/disk expected
    "${@:2}"
    sync mnt/disk
    expect "$(counter dirty_pages)" = 0
}

fsync_reports_the_images_own_error() {
    faulty_image 1M "$2"
    mount_image "$LAZY,io_engine=$1"
    touch fail-writes
    write_new 5000 100000
    kept_until "$3" rm fail-writes
    cmp backing expected
}

a_full_disk_loses_nothing() {
    memory_folder tmpfs size=1M
    truncate -s 4M memory/image expected
    random_file memory/filler 900K
    mount_image "$LAZY,io_engine=$1,image_io=$2"
    write_new 5000 500000
    kept_until 'no space' rm memory/filler
    cmp image expected
}

for engine in "${engines[@]}"; do
    check fsync_reports_the_images_own_error "$engine" EIO 'input/output error'
    check fsync_reports_the_images_own_error "$engine" ENOSPC 'no space'
    check a_full_disk_loses_nothing "$engine" auto
    check a_full_disk_loses_nothing "$engine" buffered
done

# the_writer_is_told OPTIONS [DD-OPERAND]
the_writer_is_told() {
    faulty_image 1M ENOSPC
    mount_image "dirty_expire=0,$1"
    touch fail-writes
    fails_with 'no space' write_at mnt/disk 0 /dev/zero bs=4K count=1 "${@:2}"
    rm fail-writes
}
check the_writer_is_told flush_on_close=yes
check the_writer_is_told flush_on_close=no,write_mode=writethrough
check the_writer_is_told flush_on_close=no oflag=dsync

failed_pages_are_tried_again_unasked() {
    faulty_image 1M EIO
    mount_image flush_on_close=no,dirty_expire=1
    touch fail-writes
    write_new 5000 100000
    await counter_is io_errors -gt 0
    rm fail-writes
    await counter_is dirty_pages -eq 0
    cmp backing expected
}
check failed_pages_are_tried_again_unasked

a_sync_carries_on_past_an_error() {
    nbd_image 1M --filter=protect protect=0-4095
    mount_image "$LAZY,timeout=0"
    write_new 0 "$PAGE"
    write_new $((100 * PAGE)) "$PAGE"
    fails_with 'not permitted' sync mnt/disk
    cmp --ignore-initial="$PAGE" backing expected
    expect "$(counter dirty_pages)" = 1
    unmount mnt
    await_exit 1
}
check a_sync_carries_on_past_an_error

a_failed_zeroing_keeps_the_cached_pages() {
    faulty_image 1M ENOSPC
    mount_image "$LAZY"
    write_new 0 $((16 * PAGE))
    touch fail-writes
    fails_with 'no space' fallocate --punch-hole --offset 0 --length 64K mnt/disk
    rm fail-writes
    cmp mnt/disk expected
    unmount_image
    cmp backing expected
}
check a_failed_zeroing_keeps_the_cached_pages

# Dirties that many of a 64K cache's pages, none of which can be written, and tries one more.
fill_with_unwritable_pages() {
    faulty_image 1M ENOSPC
    mount_image "$LAZY,cache_size=64K,$2"
    touch fail-writes
    write_new 0 $(($1 * PAGE)) bs=4K
    fails_with 'no space' write_at mnt/disk $((100 * PAGE)) /dev/zero bs=4K count=1
    expect "$(counter dirty_pages)" = "$1"
}

writers_get_the_error_at_dirty_ratio() {
    fill_with_unwritable_pages 8 dirty_ratio=50
    kept_until 'no space' rm fail-writes
    write_new 0 "$MIB" conv=fsync
    cmp backing expected
}
check writers_get_the_error_at_dirty_ratio

requests_fail_when_every_frame_is_unwritable() {
    fill_with_unwritable_pages 16 "dirty_ratio=100,policy=$1"
    fails_with 'no space' read_at mnt/disk $((200 * PAGE)) "$PAGE"
    reads_right 0 $((16 * PAGE))
    rm fail-writes
    sync mnt/disk
    cmp mnt/disk expected
    cmp backing expected
}
for policy in "${policies[@]}"; do
    check requests_fail_when_every_frame_is_unwritable "$policy"
done

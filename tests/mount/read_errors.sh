#!/usr/bin/env bash
# A read error fails the request that met it, and no other.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

a_read_error_is_not_cached() {
    faulty_image 1M EPERM
    mount_image "io_engine=$1,readahead=0"
    reads_right 0 "$PAGE"
    touch fail-reads
    fails_with 'input/output error' read_at mnt/disk $((8 * PAGE)) $((4 * PAGE))
    # The first page that fails ends the read, while the others may still be on their way.
    await counter_is resident_pages -eq 1
    expect "$(counter io_errors)" -ge 1
    reads_right 0 "$PAGE"
    rm fail-reads
    cmp mnt/disk expected
    sync mnt/disk
}

a_partial_write_to_an_unreadable_page_is_kept_and_reported() {
    faulty_image 1M EIO
    mount_image "io_engine=$1"
    touch fail-reads
    fails_with 'input/output error' write_at mnt/disk 5000 /dev/zero bs=100 count=1
    write_at expected 5000 /dev/zero bs=100 count=1
    # Now that reads are known to fail, such a write waits for its page, and changes nothing.
    fails_with 'input/output error' write_at mnt/disk 20000 /dev/zero bs=100 count=1
    fails_with 'input/output error' write_new $((8 * PAGE)) "$PAGE" conv=fsync
    cmp <(read_at backing $((8 * PAGE)) "$PAGE") data
    rm fail-reads
    cmp mnt/disk expected
    unmount_image
    cmp backing expected
}

# Read-ahead runs into the bad page long before the reader does.
a_bad_page_does_not_spoil_its_neighbours() {
    printf '%s\n' '0x0 +' '0x0 0x80000 +' '0x80000 0x1000 -' '0x81000 0x7f000 +' >map
    nbd_image 1M --filter=ddrescue ddrescue-mapfile="$PWD/map"
    mount_image "ro,io_engine=$1"
    reads_right 0 $((512 * KIB)) bs=4K
    fails_with 'input/output error' read_at mnt/disk $((512 * KIB)) "$PAGE"
    reads_right $((516 * KIB)) $((508 * KIB)) bs=4K
}

failed_reads_use_up_no_frames() {
    faulty_image 1M EIO
    mount_image "io_engine=$1,cache_size=64K"
    touch fail-reads
    for _ in {1..5}; do
        fails_with 'input/output error' read_at mnt/disk 0 "$MIB"
    done
    await counter_is resident_pages -eq 0
    rm fail-reads
    cmp mnt/disk expected
    await counter_is resident_pages -eq 16
}

for engine in "${engines[@]}"; do
    check a_read_error_is_not_cached "$engine"
    check a_partial_write_to_an_unreadable_page_is_kept_and_reported "$engine"
    check a_bad_page_does_not_spoil_its_neighbours "$engine"
    check failed_reads_use_up_no_frames "$engine"
done

#!/usr/bin/env bash
# The kinds of image, and how they are accessed.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

a_block_device_serves_as_the_image() {
    random_image 4M
    mv image backing
    attach_loop backing --sector-size "$1"
    ln -s "$loop" image
    mount_image "cache_size=256K,image_io=$2"
    expect "$(stat -c '%F %s' mnt/disk)" = "regular file $((4 * MIB))"
    write_new 12345 $((3 * MIB))
    fallocate --punch-hole --offset 100000 --length 500000 mnt/disk
    fallocate --punch-hole --offset 100000 --length 500000 expected
    cmp mnt/disk expected
    unmount_image
    cmp backing expected
}
check a_block_device_serves_as_the_image 512 direct
check a_block_device_serves_as_the_image 4096 direct
check a_block_device_serves_as_the_image 512 buffered

a_block_device_may_end_within_a_page() {
    random_image $((MIB + 512))
    mv image backing
    attach_loop backing
    ln -s "$loop" image
    mount_image
    write_new $((MIB - 100)) 612
    cmp mnt/disk expected
    unmount_image
    cmp backing expected
}
check a_block_device_may_end_within_a_page

page_cache_bytes() {
    fincore --bytes --noheadings --raw --output RES image
}

# Takes the mode, the mode that it resolves to, and the bytes that the page cache then holds.
image_io_decides_whether_data_is_cached_twice() {
    require fincore
    [[ $(stat -f -c %T .) != tmpfs ]] || skip "TMPDIR is in memory"
    random_file expected 1M
    dd if=expected of=image bs=1M oflag=direct status=none || skip "TMPDIR has no direct I/O"
    mount_image "image_io=$1"
    expect "$(counter image_io)" = "$2"
    cmp mnt/disk expected
    expect "$(page_cache_bytes)" = "$3"
}
check image_io_decides_whether_data_is_cached_twice auto direct 0
check image_io_decides_whether_data_is_cached_twice direct direct 0
check image_io_decides_whether_data_is_cached_twice buffered buffered "$MIB"

without_direct_io_auto_falls_back_and_says_so() {
    memory_folder ramfs
    random_image 1M
    refused 1 'direct' blkcache -o image_io=direct image mnt
    mount_image
    expect "$(counter image_io)" = buffered
    grep -qi 'direct' daemon.log
    write_new 100 100000
    unmount_image
    cmp image expected
}
check without_direct_io_auto_falls_back_and_says_so

a_sparse_image_on_large_sectors_is_not_taken_for_direct() {
    require mkfs.xfs
    require_root
    truncate -s 400M backing
    losetup --detach "$(losetup --find --show --sector-size 16384 backing)" ||
        skip "this kernel has no sectors larger than a page"
    attach_loop backing --sector-size 16384
    mkfs.xfs -q -b size=16384 -s size=16384 "$loop"
    mkdir files
    mount "$loop" files || skip "this kernel cannot mount XFS with large sectors"
    truncate -s 1M files/image expected
    ln -s files/image image
    mount_image timeout=1
    expect "$(counter image_io)" = buffered
    write_new "$PAGE" "$PAGE" conv=fsync
    unmount_image
    cmp image expected
}
check a_sparse_image_on_large_sectors_is_not_taken_for_direct

an_image_without_holes_can_still_be_zeroed() {
    memory_folder ramfs
    random_image 4M
    mount_image cache_size=256K
    fallocate --punch-hole --offset 1000 --length 3000000 mnt/disk
    fallocate --punch-hole --offset 1000 --length 3000000 expected
    cmp mnt/disk expected
    unmount_image
    cmp image expected
}
check an_image_without_holes_can_still_be_zeroed

a_17_TiB_image_works_at_its_far_end() {
    local size=$((17 << 40)) far=$(((17 << 40) - 10000))
    memory_folder tmpfs size=16M
    truncate -s "$size" memory/image
    mount_image "cache_size=1M,$LAZY"
    expect "$(stat -c %s mnt/disk)" = "$size"
    random_file data 10000
    write_at mnt/disk "$far" data conv=fsync
    read_at image "$far" 20000 | cmp - data
    read_at mnt/disk "$far" 20000 | cmp - data
    # A page number cut to 32 bits would land here.
    read_at mnt/disk $((far - (16 << 40))) 10000 | cmp - <(head -c 10000 /dev/zero)

    write_at mnt/disk $((8 << 40)) data
    timeout 1 fallocate --punch-hole --offset 0 --length "$size" mnt/disk
    read_at mnt/disk "$far" 10000 | cmp - <(head -c 10000 /dev/zero)
    read_at mnt/disk $((8 << 40)) 10000 | cmp - <(head -c 10000 /dev/zero)
    unmount_image
    expect "$(stat -L -c '%s %b' image)" = "$size 0"
}
check a_17_TiB_image_works_at_its_far_end

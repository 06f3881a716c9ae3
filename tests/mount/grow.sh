#!/usr/bin/env bash
# blkcachectl grow, on files and devices.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
# shellcheck source=tests/mount/support/grow.sh
source "$support/grow.sh"

a_file_is_made_larger() {
    random_image "$ODD"
    mount_image "$LAZY,$1"
    write_new $((ODD - 2000)) 2000
    exec 3<mnt/disk
    has_size "$ODD"
    silently blkcachectl grow mnt/disk 2.5M
    truncate -s 2560K expected
    has_size $((2560 * KIB))
    expect "$(stat -c %s image)" = $((2560 * KIB))
    cmp - expected <&3
    exec 3<&-
    write_new $((ODD - 10)) $((2560 * KIB - ODD + 10))
    fails_with 'no space' write_at mnt/disk $((2560 * KIB)) data
    silently blkcachectl grow mnt 2.5M
    silently blkcachectl grow mnt
    stop
    cmp image expected
}
for options in "${engines[@]/#/io_engine=}" image_io=buffered kernel_cache; do
    check a_file_is_made_larger "$options"
done

# The kernel, the pool and the cache file all have the old last page, with zeros after its end.
new_data_in_the_old_last_page_shows() {
    use_image "$1" "$ODD"
    mount_with "$LAZY,$2"
    blkcachectl warm mnt
    cmp mnt/disk expected
    [[ $2 == ro* ]] || write_new $((ODD - 100)) 100 conv=fsync
    append image $((100 * KIB))
    [[ $1 == file ]] || losetup --set-capacity "$loop"
    has_size "$ODD"
    silently blkcachectl grow mnt
    cmp mnt/disk expected
    stop
    cmp "$backing" expected
}
check new_data_in_the_old_last_page_shows file kernel_cache
check new_data_in_the_old_last_page_shows file "$CACHED"
check new_data_in_the_old_last_page_shows file "ro,kernel_cache,$CACHED"
check new_data_in_the_old_last_page_shows device "$CACHED,write_mode=ordered"

what_cannot_be_done_is_refused() {
    random_image 1M
    mount_image
    refused 1 'has 1048576 bytes, more than the 524288 .* never shrinks' blkcachectl grow mnt 512K
    prlimit --pid "$daemon" --fsize=$((4 * MIB))
    refused 1 'cannot extend the image.*too large' blkcachectl grow mnt 5M
    refused 2 'SIZE "more" is not a size' blkcachectl grow mnt more
    refused 2 'SIZE is 0' blkcachectl grow mnt 0
    refused 2 'give one SIZE' blkcachectl grow mnt 2M 3M
    refused 2 'TARGET is missing' blkcachectl grow
    cmp image expected
    truncate -s 512K image
    refused 1 'has been cut from 1048576 to 524288' blkcachectl grow mnt 2M
    has_size "$MIB"
    stop
    mount_image ro
    refused 1 'has 524288 bytes.*read-only mount cannot' blkcachectl grow mnt 2M
    expect "$(stat -c %s image)" = $((512 * KIB))
}
check what_cannot_be_done_is_refused

a_device_is_not_made_larger() {
    use_image device 1M
    mount_with
    refused 1 'less than the 2097152 .*enlarge the device first' blkcachectl grow mnt 2M
    truncate -s 3M image
    losetup --set-capacity "$loop"
    silently blkcachectl grow mnt 2M
    has_size $((3 * MIB))
}
check a_device_is_not_made_larger

nothing_is_lost_under_load() {
    random_image "$ODD"
    mount_image "cache_size=256K,$1"
    grows_under_load blkcachectl grow mnt
}
check nothing_is_lost_under_load rw
check nothing_is_lost_under_load "$CACHED"

# The filesystem's device has only what was synced, as after a power cut.
the_new_size_is_stable_at_once() {
    require debugfs
    small_filesystem 8M
    random_file small/image "$MIB"
    sync -f small
    source=small/image
    mount_with
    blkcachectl grow mnt 3M
    debugfs -R 'stat image' small.img >inode 2>&1
    has_line inode ".* Size: $((3 * MIB))"
}
check the_new_size_is_stable_at_once

a_write_that_its_sync_finds_lost_is_written_again() {
    require mkfs.ext4
    faulty_image 4M EIO
    attach_loop nbd/disk
    mkfs.ext4 -q -F -b 4096 -O ^has_journal -E nodiscard "$loop"
    mkdir fs
    mount -o errors=continue "$loop" fs
    random_file expected 64K
    cp expected fs/image
    sync -f fs
    source=fs/image
    mount_with image_io=buffered
    write_new 0 "$PAGE"
    touch fail-writes
    refused 1 'cannot extend the image.*input/output error' blkcachectl grow mnt 1M
    rm fail-writes
    has_size $((64 * KIB))
    fails_with 'input/output error' sync mnt/disk
    stop
    read_at fs/image 0 $((64 * KIB)) iflag=direct | cmp - expected
}
check a_write_that_its_sync_finds_lost_is_written_again

changes_past_the_old_end_survive_a_kill() {
    random_image "$ODD"
    mount_cached
    write_new 0 "$PAGE" conv=fsync
    blkcachectl grow mnt 2M
    truncate -s 2M expected
    write_new $((ODD - 100)) 100000 conv=fsync
    crash
    inspection_satisfies ".image_bytes == 2 * $MIB and .has_changes"
    truncate -s "$ODD" image
    is_refused 'the image has changed' "$CACHED"
    truncate -s 2M image
    mount_cached
    cmp mnt/disk expected
    stop
    cmp image expected
}
check changes_past_the_old_end_survive_a_kill

both_warm_caches_outlast_a_growth() {
    random_image 1M
    leave_warm warm_file=warm
    mount_cached
    blkcachectl grow mnt 2M
    crash
    mount_cached warm_file=warm
    await grep -q 'warm start: loaded 256 of 256' daemon.log
    expect "$(counter pages_read)" = 0
    blkcachectl grow mnt 3M
    blkcachectl warm mnt
    stop
    mount_cached warm_file=warm
    await grep -q 'warm start: loaded 768 of 768' daemon.log
    expect "$(counter pages_read)" = 0
}
check both_warm_caches_outlast_a_growth

an_image_that_grew_unmounted_keeps_its_new_bytes_beside_a() {
    random_image "$ODD"
    mount_cached
    if [[ $1 == write ]]; then
        write_new $((ODD - 100)) 100
    else
        fallocate --punch-hole --offset 1000K --length 1M mnt/disk
        fallocate --punch-hole --offset 1000K --length 1M expected
    fi
    stop --no-drain
    append image 10000

    mount_cached ro
    logged 'is shown at its old size'
    has_size "$ODD"
    refused 1 'a writable mount must drain' blkcachectl grow mnt
    stop
    mount_cached
    cmp mnt/disk expected
    stop
    cmp image expected
}
check an_image_that_grew_unmounted_keeps_its_new_bytes_beside_a write
check an_image_that_grew_unmounted_keeps_its_new_bytes_beside_a zeroing

ext4_is_resized() {
    require mkfs.ext4 resize2fs e2fsck
    random_file kept "$MIB"
    mount_image size=16M,cache_size=1M
    mkfs.ext4 -q -F -b 4096 mnt/disk
    attach_loop mnt/disk --direct-io=on
    mkdir fs
    mount "$loop" fs
    cp kept fs/before
    blkcachectl grow mnt 40M
    losetup --set-capacity "$loop"
    expect "$(blockdev --getsize64 "$loop")" = $((40 * MIB))
    if [[ $1 == offline ]]; then
        umount fs
        e2fsck -fp "$loop" >/dev/null
    fi
    resize2fs "$loop" &>resize.log || fail "$(<resize.log)"
    [[ $1 == online ]] || mount "$loop" fs
    fallocate --length 20M fs/large
    cp kept fs/after
    umount fs
    detach_loop
    stop
    e2fsck -fn image &>fsck.log || fail "$(<fsck.log)"
    attach_loop image --read-only
    mount -o ro "$loop" fs
    cmp kept fs/before
    cmp kept fs/after
}
check ext4_is_resized offline
# Resizing a mounted filesystem takes CAP_SYS_RESOURCE, which root often lacks in a container.
if (((0x$(awk '$1 == "CapEff:" { print $2 }' /proc/self/status) >> 24) & 1)); then
    check ext4_is_resized online
fi

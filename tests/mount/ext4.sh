#!/usr/bin/env bash
# ext4 on a loop device on the file.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require_root
require mkfs.ext4 e2fsck dumpe2fs fstrim

# mount_ext4 on|off [MOUNT-OPTIONS]: a new filesystem on "fs", with or without direct I/O.
mount_ext4() {
    mkfs.ext4 -q -F -b 4096 -E lazy_itable_init=0 mnt/disk
    attach_loop mnt/disk --direct-io="$1"
    expect "$(<"/sys/block/${loop##*/}/loop/dio")" = "$([[ $1 == on ]] && echo 1 || echo 0)"
    mkdir fs
    mount -o errors=remount-ro "$loop" fs
}

unmount_ext4() {
    umount fs
    detach_loop
}

mount_bare_image() {
    e2fsck -fn image &>fsck.log || fail "$(<fsck.log)"
    attach_loop image --read-only
    mount -o ro "$loop" fs
}

allocated_mib() {
    du -m -- "$1" | cut -f1
}

the_system_headers_survive_an_8M_cache() {
    local mib
    mib=$(du -sm /usr/include/ | cut -f1)
    mount_image "cache_size=8M,size=$((2 * mib + 128))M"
    mount_ext4 on
    cp -a /usr/include/ fs/tree
    unmount_ext4
    expect "$(counter evictions)" -gt 0
    unmount_image
    mount_bare_image
    diff -r --no-dereference /usr/include/ fs/tree
}
check the_system_headers_survive_an_8M_cache

fstrim_frees_the_image_with_direct_io() {
    local before
    random_file kept $((4 * MIB))
    mount_image cache_size=2M,size=96M
    mount_ext4 "$1"
    random_file fs/deleted $((16 * MIB))
    cp kept fs/kept
    sync -f fs
    before=$(allocated_mib image)
    rm fs/deleted
    sync -f fs
    fstrim fs
    unmount_ext4
    unmount_image
    expect "$(allocated_mib image)" -le $((before - 15))
    mount_bare_image
    cmp kept fs/kept
}
check fstrim_frees_the_image_with_direct_io on
check fstrim_frees_the_image_with_direct_io off

# Writes files until that fails, and lists in "synced" those that were promised to last.
write_files() {
    local number
    for ((number = 0; ; number++)); do
        random_file "originals/$number" $((RANDOM * 8 + 1))
        cp "originals/$number" "fs/$number" || return 0
        cp "originals/$number" fs/never-synced || return 0
        sync "fs/$number" fs || return 0
        echo "$number" >>synced
    done
}

synced_files_survive_a_killed_daemon_with_direct_io() {
    local writer number
    mount_image cache_size=1M,size=512M,dirty_expire=0
    mount_ext4 "$1"
    mkdir originals
    touch synced
    write_files 2>/dev/null &
    writer=$!
    track "$writer"
    await grep -qx 20 synced
    kill_daemon
    await exited "$writer"
    unmount_ext4
    unmount mnt

    dumpe2fs -h image 2>/dev/null | grep needs_recovery >/dev/null
    e2fsck -p -E journal_only image >/dev/null
    mount_bare_image
    while read -r number; do
        cmp "originals/$number" "fs/$number"
    done <synced
}
check synced_files_survive_a_killed_daemon_with_direct_io on
check synced_files_survive_a_killed_daemon_with_direct_io off

#!/usr/bin/env bash
# An image has one writer or any number of readers.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

readonly TAKEN='in use|locked|mounted|busy'

a_writable_mount_excludes_all_others() {
    random_image 1M
    ln image link
    mkdir other
    mount_image pid_file=pid
    refused 1 "$TAKEN" blkcache -o size=2M,pid_file=pid link other
    refused 1 "$TAKEN" blkcache -o ro image other
    unmounted other
    cmp image expected
    expect "$(<pid)" = "$daemon"
}
check a_writable_mount_excludes_all_others

a_refusal_names_a_holder_that_is_mounted_nowhere() {
    mount_image size=1M
    exec 3<mnt/disk
    unmount -z mnt
    refused 1 "process $daemon\\b.*namespace" blkcache image mnt
    exec 3<&-
    await_exit 0
}
check a_refusal_names_a_holder_that_is_mounted_nowhere

asking_for_the_mount_that_is_there_changes_nothing() {
    random_image 1M
    mount_image cache_size=1M
    blkcache -o cache_size=1M image mnt
    blkcachectl set mnt cache_size=2M
    blkcache -o cache_size=1024K,nofail "$PWD/image" mnt/
    blkcache image mnt
    refused 1 'in use.*cache_size' blkcache -o cache_size=3M image mnt
    refused 1 'in use.* ro ' blkcache -o ro image mnt
    refused 1 'in use.*noexec' blkcache -o noexec image mnt
    refused 1 'in use' blkcache expected mnt
    mv expected image
    refused 1 'in use.*replaced' blkcache image mnt
    expect "$(counter cache_bytes)" = $((2 * MIB))
    expect "$(findmnt --noheadings --mountpoint mnt | wc -l)" = 1
}
check asking_for_the_mount_that_is_there_changes_nothing

read_only_mounts_share_an_image_and_exclude_a_writer() {
    random_image 1M
    mkdir second third
    mount_image ro
    blkcache -o ro,pid_file=pid image second
    adopt pid
    cmp mnt/disk expected
    cmp second/disk expected
    unmount_image
    refused 1 "$TAKEN" blkcache image third
    unmount second
    await exited "$adopted"
}
check read_only_mounts_share_an_image_and_exclude_a_writer

qemu_respects_a_mount() {
    require qemu-io
    random_image 1M
    mount_image
    fails_with 'lock' qemu-io -f raw -c 'write 0 4k' image
    unmount_image
    mount_image ro
    fails_with 'lock' qemu-io -f raw -c 'write 0 4k' image
    qemu-io -f raw -r -c 'read -q 0 4k' image
    cmp image expected
}
check qemu_respects_a_mount

a_mount_respects_a_writing_qemu() {
    require qemu-io
    random_image 1M
    spawn qemu-io -f raw -c 'write -q -P 0 0 4k' -c 'sleep 3600000' image
    disown $!
    await cmp -s -n "$PAGE" image /dev/zero
    refused 1 "$TAKEN" blkcache image mnt
    refused 1 "$TAKEN" blkcache -o ro image mnt
}
check a_mount_respects_a_writing_qemu

a_mount_respects_a_block_device_in_use() {
    require mkfs.ext4
    truncate -s 16M backing
    mkfs.ext4 -q backing
    attach_loop backing
    mkdir fs
    mount "$loop" fs
    refused 1 "$TAKEN" blkcache "$loop" mnt
    umount fs
    start_daemon mnt blkcache -f "$loop" mnt
    fails_with 'busy|already mounted' mount "$loop" fs
}
check a_mount_respects_a_block_device_in_use

# Each daemon is still writing when the next one starts.
remount_in_a_row() {
    local round daemons=()
    for ((round = 0; round <= $1; round++)); do
        blkcache -o "$LAZY,pid_file=pid$round" image mnt
        adopt "pid$round"
        daemons+=("$adopted")
        cmp mnt/disk expected
        ((round == $1)) || write_new 0 "$2"
        unmount mnt
    done
    for adopted in "${daemons[@]}"; do
        await exited "$adopted"
    done
}

a_mount_right_after_an_unmount_sees_all_data() {
    random_image 8M
    remount_in_a_row 5 $((8 * MIB))
}
check a_mount_right_after_an_unmount_sees_all_data

a_mount_waits_for_a_slow_unmount() {
    nbd_image 1M --filter=delay delay-write=3
    remount_in_a_row 1 "$PAGE"
}
check a_mount_waits_for_a_slow_unmount

a_killed_daemon_leaves_no_lock() {
    random_image 1M
    mount_image pid_file=pid
    write_new 5000 100000
    kill_daemon
    unmount mnt
    mount_image pid_file=pid
    cmp mnt/disk expected
}
check a_killed_daemon_leaves_no_lock

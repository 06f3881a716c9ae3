#!/usr/bin/env bash
# Stopping a daemon that has a loop device on its file.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require_root
require mkfs.ext4 e2fsck debugfs dumpe2fs addpart pgrep
mounts_are_private || skip "a mount namespace cannot be made"

# make_filesystem DEVICE [FOLDER]: ext4 that commits nothing by itself within the test.
make_filesystem() {
    mkfs.ext4 -q -F "$1"
    mount --mkdir -o commit=300 "$1" "${2:-fs}"
}

mount_filesystem() {
    mount_image "size=32M,$LAZY"
    attach_loop mnt/disk --direct-io=on
    make_filesystem "$loop"
}

write_letter() {
    random_file letter 100000
    cp letter "${1:-fs}"
}

# has_letter IMAGE
has_letter() {
    e2fsck -fy "$1" &>fsck.log || (($? == 1)) || fail "$(<fsck.log)"
    debugfs -R 'cat letter' "$1" 2>/dev/null | cmp - letter
}

signal_and_await_sync() {
    kill -TERM "$daemon"
    await grep -q 'waiting for them to be unmounted' daemon.log
}

# It takes the same path as a signal, without the wait.
force() {
    blkcachectl unmount --force mnt
    await_exit 0
}

a_filesystem_that_stays_mounted_is_synced_to_the_end() {
    mount_filesystem
    signal_and_await_sync
    write_letter
    await_exit 0
    has_letter image
    grep -q 'warn: .*a writer still had the file open' daemon.log
}
check a_filesystem_that_stays_mounted_is_synced_to_the_end

a_filesystem_gets_the_time_to_be_unmounted() {
    mount_filesystem
    write_letter
    signal_and_await_sync
    umount fs
    detach_loop
    await_exit 0
    dumpe2fs -h image 2>/dev/null >header
    ! grep needs_recovery header || fail "the filesystem was cut off"
    has_letter image
    grep -q 'all data is on' daemon.log
}
check a_filesystem_gets_the_time_to_be_unmounted

a_bare_loop_device_is_synced() {
    random_image 1M
    mount_image "$LAZY"
    attach_loop mnt/disk
    exec 3<"$loop" # the last close would sync it
    random_file expected 1M
    write_at "$loop" 0 expected
    kill -TERM "$daemon"
    await_exit 0
    cmp image expected
}
check a_bare_loop_device_is_synced

a_partition_is_synced() {
    mount_image "size=32M,$LAZY"
    attach_loop mnt/disk --partscan
    addpart "$loop" 1 2048 32768
    [[ -b ${loop}p1 ]] || skip "partitions get no device files"
    make_filesystem "${loop}p1"
    write_letter
    force
    read_at image "$MIB" $((16 * MIB)) >partition
    has_letter partition
}
check a_partition_is_synced

a_loop_device_in_a_filesystem_on_a_loop_device_is_synced() {
    mount_filesystem
    truncate -s 8M fs/inner
    attach_loop fs/inner
    make_filesystem "$loop" top
    write_letter top
    force
    e2fsck -fy image &>fsck.log || (($? == 1))
    debugfs -R 'dump inner inner' image 2>/dev/null
    has_letter inner
}
check a_loop_device_in_a_filesystem_on_a_loop_device_is_synced

a_filesystem_that_the_daemon_cannot_see_is_synced() {
    mount_filesystem
    exec 3<fs
    umount --lazy fs
    write_letter /proc/self/fd/3/
    force
    has_letter image
}
check a_filesystem_that_the_daemon_cannot_see_is_synced

a_daemon_that_may_not_open_the_loop_device_syncs_it() {
    mount_image "size=32M,$LAZY"
    attach_loop mnt/disk
    make_filesystem "$loop"
    write_letter
    touch closed
    mount --bind closed "$loop"
    force
    umount "$loop"
    has_letter image
}
check a_daemon_that_may_not_open_the_loop_device_syncs_it

helper_is_waiting() {
    helper=$(pgrep --parent "$daemon" --full '^blkcache-sync') &&
        [[ $(process_field "$helper" 3) == D ]]
}

a_kill_during_the_sync_leaves_nothing_hanging() {
    nbd_image 16M
    mount_image cache_size=1M,timeout=200
    attach_loop mnt/disk
    make_filesystem "$loop"
    sync --file-system fs
    random_file fs/large 4M
    freeze_server
    kill -TERM "$daemon"
    await helper_is_waiting
    disown "$daemon"
    kill -KILL "$daemon"
    kill -CONT "$server"
    await exited "$daemon"
    await exited "$helper"
    daemon=
}
check a_kill_during_the_sync_leaves_nothing_hanging

a_filesystem_that_cannot_be_synced_is_reported() {
    faulty_image 16M EIO
    mount_image write_mode=writethrough,timeout=0
    attach_loop mnt/disk
    make_filesystem "$loop"
    write_letter
    touch fail-writes
    kill -TERM "$daemon"
    await_exit 1
    grep -q 'error: .*cannot sync the loop devices' daemon.log
}
check a_filesystem_that_cannot_be_synced_is_reported

#!/usr/bin/env bash
# umount(8) with the unmount helper installed.

# shellcheck source=tests/install/system.sh
source "$(dirname "$0")/system.sh"

mount_dirty() {
    random_image 1M
    mount_image "$LAZY${1:+,$1}"
    make_dirty mnt/disk
}

# The helper has waited: there is no time in which the daemon could still finish.
is_over() {
    exited "$daemon" || fail "umount returned before the daemon had exited"
    holds_data "${1:-image}"
    await_exit 0
}

# Each takes another way through libmount.
umount_waits_for_a_slow_image_given() {
    nbd_image 1M --filter=delay wdelay=200ms
    mount_image "$LAZY"
    make_dirty mnt/disk
    umount "${@/#@/$PWD}"
    is_over backing
    unmounted mnt
    has_no_utab_line
}
check umount_waits_for_a_slow_image_given @/mnt
check umount_waits_for_a_slow_image_given mnt/
check umount_waits_for_a_slow_image_given --no-canonicalize @/mnt

umount_waits_with() {
    mount_dirty
    umount "$@"
    is_over
    unmounted mnt
}
check umount_waits_with image
check umount_waits_with -n mnt
check umount_waits_with -r mnt
check umount_waits_with --all --types fuse.blkcache

verbose_says_what_was_waited_for() {
    mount_dirty
    umount -v "$PWD/mnt" 2>said
    grep -q 'stable storage' said
    grep -q 'daemon has exited' said
    is_over
}
check verbose_says_what_was_waited_for

a_file_is_the_mountpoint() {
    local file="$PWD/-a \"file\", \$x"
    random_image 1M
    touch "$file"
    start_daemon "$file" blkcache -f -o "$LAZY" image "$file"
    make_dirty "$file"
    umount "$file"
    is_over
    unmounted "$file"
}
check a_file_is_the_mountpoint

a_busy_mount_stays_and_works() {
    mount_dirty
    exec {held}<mnt/disk
    refused 32 'busy' umount "$PWD/mnt"
    exec {held}<&-
    make_dirty mnt/disk
    umount "$PWD/mnt"
    is_over
}
check a_busy_mount_stays_and_works

a_busy_mount_becomes_read_only_with_its_data_safe() {
    mount_dirty
    exec {held}<mnt/disk
    umount -r "$PWD/mnt"
    findmnt --mountpoint mnt --options ro >/dev/null
    holds_data image
    exec {held}<&-
}
check a_busy_mount_becomes_read_only_with_its_data_safe

unwritable_data_keeps_the_mount_up() {
    faulty_image 1M EIO
    mount_image "$LAZY"
    make_dirty mnt/disk
    touch fail-writes
    refused 32 'stays mounted.*Input/output error.*--force' umount "$PWD/mnt"
    holds_data mnt/disk
    rm fail-writes
    umount "$PWD/mnt"
    is_over backing
}
check unwritable_data_keeps_the_mount_up

a_dead_mount_is_cleared() {
    mount_dirty
    kill_daemon
    umount "$PWD/mnt" 2>said
    grep -q 'had died' said
    unmounted mnt
    has_no_utab_line
}
check a_dead_mount_is_cleared

a_stopped_daemon_does_not_hold_up() {
    mount_dirty
    freeze "$daemon"
    timeout -s KILL 20 umount "$1" "$PWD/mnt"
    unmounted mnt
    kill -CONT "$daemon"
    await_exit 0
    holds_data image
}
check a_stopped_daemon_does_not_hold_up --lazy
check a_stopped_daemon_does_not_hold_up --force

a_bind_mount_keeps_the_daemon() {
    mount_dirty
    mkdir copy
    mount --bind mnt copy
    umount "$PWD/mnt"
    holds_data image
    make_dirty copy/disk
    umount copy
    is_over
}
check a_bind_mount_keeps_the_daemon

in_another_namespace() {
    [[ $(readlink "/proc/$1/ns/mnt") != "$(readlink /proc/self/ns/mnt)" ]]
}

another_namespace_keeps_the_daemon() {
    mount_dirty
    spawn unshare --mount sleep infinity
    local other=$!
    disown
    await in_another_namespace "$other"
    umount "$PWD/mnt"
    unmounted mnt
    holds_data image

    random_file data 256K
    dd if=data of="/proc/$other/root$PWD/mnt/disk" conv=notrunc status=none
    umount --namespace "$other" --no-canonicalize "$PWD/mnt"
    is_over
}
check another_namespace_keeps_the_daemon

a_users_mount_is_unmounted_by() {
    random_image 1M
    chown -R "$user:$group" .
    start_daemon mnt "${as_user[@]}" blkcache -f -o "$LAZY" image mnt
    make_dirty mnt/disk "${as_user[@]}"
    if [[ $1 == root ]]; then
        umount -v mnt 2>said
    else
        "${as_user[@]}" umount -v "$PWD/mnt" 2>said
    fi
    grep -q 'daemon has exited' said
    is_over
}
check a_users_mount_is_unmounted_by root
check a_users_mount_is_unmounted_by that_user

another_user_cannot_unmount() {
    mount_dirty allow_other
    fails_with 'superuser|permitted' "${as_user[@]}" umount "$PWD/mnt"
    expect "$(counter dirty_pages)" = 64
}
check another_user_cannot_unmount

the_daemon_takes_its_line_out_of_utab() {
    mount_dirty
    grep -qF "TARGET=$PWD/mnt " /run/mount/utab
    blkcachectl unmount mnt
    is_over
    has_no_utab_line
}
check the_daemon_takes_its_line_out_of_utab

the_helper_is_run_by_hand() {
    refused 2 'MOUNTPOINT is missing' umount.fuse.blkcache -v
    refused 2 'unknown option -x' umount.fuse.blkcache mnt -x
    refused 2 'unexpected argument' umount.fuse.blkcache mnt mnt
    memory_folder tmpfs
    refused 32 'not a blkcache mount' umount.fuse.blkcache memory
    mounted memory
    mount_dirty
    refused 32 'No such file' umount.fuse.blkcache mnt -N missing
    umount.fuse.blkcache mnt -n -t fuse.blkcache
    is_over
}
check the_helper_is_run_by_hand

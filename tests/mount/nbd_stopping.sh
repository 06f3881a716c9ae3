#!/usr/bin/env bash
# Ending a mount while its NBD server is away or silent.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"

# mount_and_lose_server killed|frozen TIMEOUT: leaves two dirty pages at byte 40960.
mount_and_lose_server() {
    serve 1M
    mount_export "$LAZY,timeout=$2"
    write_new 40960 8192
    if [[ $1 == frozen ]]; then
        freeze_server
    else
        end_server KILL
    fi
}

unmount_leaves_the_mount_up() {
    mount_and_lose_server killed 2
    refused 1 'input/output error' blkcachectl unmount mnt
    reads_right 40960 8192
    start_server
    await counter_is connection = connected
    blkcachectl unmount mnt
    await_exit 0
    cmp backing expected
}
check unmount_leaves_the_mount_up

a_forced_unmount_says_what_was_lost() {
    mount_and_lose_server "$1" 1
    fails_with 'lost' blkcachectl unmount --force mnt
    expect "$status" = 1
    unmounted mnt
    await_exit 1
    grep -q 40960 daemon.log
}
check a_forced_unmount_says_what_was_lost killed
check a_forced_unmount_says_what_was_lost frozen

a_signal_ends_the_daemon_which_logs_what_was_lost() {
    mount_and_lose_server "$1" 1
    if [[ $1 == frozen ]]; then
        read_at mnt/disk 0 "$PAGE" &>/dev/null &
        await counter_is misses -eq 3
    fi
    kill -TERM "$daemon"
    await_exit 1
    unmounted mnt
    grep -q 40960 daemon.log
}
check a_signal_ends_the_daemon_which_logs_what_was_lost killed
check a_signal_ends_the_daemon_which_logs_what_was_lost frozen

the_last_flush_waits_for_the_server() {
    mount_and_lose_server killed 200
    if [[ $1 == unmount ]]; then
        unmount mnt
    else
        kill "-$1" "$daemon"
    fi
    start_server
    await_exit 0
    cmp backing expected
}
check the_last_flush_waits_for_the_server TERM
check the_last_flush_waits_for_the_server unmount

# The timeout is longer than await's.
a_clean_mount_ends_without_its_server() {
    serve 1M
    mount_export timeout=200
    write_new 5000 100000 conv=fsync
    "$@"
    blkcachectl unmount mnt &
    await_jobs $!
    await_exit 0
}
check a_clean_mount_ends_without_its_server end_server KILL
check a_clean_mount_ends_without_its_server freeze_server

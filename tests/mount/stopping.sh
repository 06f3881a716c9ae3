#!/usr/bin/env bash
# Signals and blkcachectl unmount, with a healthy image and a failing one.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

a_signal_writes_everything_and_unmounts() {
    random_image 1M
    mount_image "$LAZY,pid_file=pid"
    write_new 5000 100000
    differ image expected
    kill "-$1" "$daemon"
    await_exit 0
    unmounted mnt
    cmp image expected
    expect ! -e pid
}
check a_signal_writes_everything_and_unmounts TERM
check a_signal_writes_everything_and_unmounts INT
check a_signal_writes_everything_and_unmounts HUP

a_signal_stops_a_mount_that_is_in_use() {
    random_image 1M
    mount_image "$LAZY"
    exec 3<>mnt/disk
    write_new 5000 100000
    kill -TERM "$daemon"
    await_exit 0
    unmounted mnt
    cmp image expected
}
check a_signal_stops_a_mount_that_is_in_use

# Leaves two dirty pages at byte 40960 that the image refuses.
mount_failing_image() {
    faulty_image 1M ENOSPC
    mount_image "$LAZY,timeout=$1"
    touch fail-writes
    write_new 40960 8192
}

a_failing_last_flush_logs_what_was_lost() {
    mount_failing_image 1
    if [[ $1 == unmount ]]; then
        unmount mnt
    else
        kill "-$1" "$daemon"
    fi
    await_exit 1
    unmounted mnt
    grep -q 40960 daemon.log
    grep -qi 'no space' daemon.log
}
check a_failing_last_flush_logs_what_was_lost TERM
check a_failing_last_flush_logs_what_was_lost INT
check a_failing_last_flush_logs_what_was_lost HUP
check a_failing_last_flush_logs_what_was_lost unmount

failed_writes_exceed() {
    (($(grep -c 'Write.*error=' requests || true) > $1))
}

a_failing_last_flush_is_tried_again() {
    mount_failing_image 200
    kill -TERM "$daemon"
    await failed_writes_exceed 2
    running "$daemon"
    rm fail-writes
    await_exit 0
    cmp backing expected
}
check a_failing_last_flush_is_tried_again

unmount_returns_once_the_daemon_has_exited() {
    random_image 1M
    mount_image "$LAZY"
    write_new 5000 500000
    blkcachectl unmount "$@"
    exited "$daemon"
    cmp image expected
    unmounted mnt
    await_exit 0
}
check unmount_returns_once_the_daemon_has_exited mnt
check unmount_returns_once_the_daemon_has_exited mnt/disk
check unmount_returns_once_the_daemon_has_exited --force mnt

only_force_unmounts_a_file_that_is_open() {
    random_image 1M
    mount_image "$LAZY"
    exec 3<mnt/disk
    refused 1 'busy|in use|open' blkcachectl unmount mnt
    write_new 5000 100000
    blkcachectl unmount --force mnt
    exited "$daemon"
    unmounted mnt
    cmp image expected
    await_exit 0
}
check only_force_unmounts_a_file_that_is_open

unmount_leaves_the_mount_up_if_data_cannot_be_written() {
    mount_failing_image 1
    refused 1 'no space' blkcachectl flush mnt
    refused 1 'no space' blkcachectl unmount mnt
    cmp mnt/disk expected
    rm fail-writes
    blkcachectl unmount mnt
    await_exit 0
    cmp backing expected
}
check unmount_leaves_the_mount_up_if_data_cannot_be_written

a_forced_unmount_says_what_was_lost() {
    mount_failing_image 1
    fails_with 'lost' blkcachectl unmount --force mnt
    expect "$status" = 1
    exited "$daemon"
    unmounted mnt
    await_exit 1
    grep -q 40960 daemon.log
}
check a_forced_unmount_says_what_was_lost

a_lazily_unmounted_daemon_leaves_the_next_mount_alone() {
    local old
    mount_image size=1M
    old=$daemon
    exec 3<mnt/disk
    unmount -z mnt
    start_daemon mnt blkcache -f -o size=2M other mnt 3<&-
    kill -TERM "$old"
    wait "$old"
    expect "$(counter image_bytes)" = $((2 * MIB))
}
check a_lazily_unmounted_daemon_leaves_the_next_mount_alone

a_mount_that_has_moved_is_unmounted_where_it_is() {
    mkdir -p before/mnt
    start_daemon before/mnt blkcache -f -o size=1M image before/mnt
    mv before after
    blkcachectl unmount after/mnt
    await_exit 0
    unmounted after/mnt
}
check a_mount_that_has_moved_is_unmounted_where_it_is

an_image_that_is_replaced_during_the_wait_for_it_is_refused() {
    local second status=0
    mount_failing_image 200
    unmount mnt
    await failed_writes_exceed 2
    spawn blkcache -f image mnt 2>second.log
    second=$!
    await grep -q waiting second.log
    ln -sfn expected image
    rm fail-writes
    await_exit 0
    wait "$second" || status=$?
    expect "$status" = 1
    grep -q replaced second.log
}
check an_image_that_is_replaced_during_the_wait_for_it_is_refused

only_its_own_pid_file_is_removed() {
    random_image 1M
    mkdir -p mnt
    refused 1 'too large' blkcache -o pid_file=expected image mnt
    cmp image expected
    mount_image pid_file=pid
    echo 1 >pid
    unmount_image
    expect "$(<pid)" = 1
}
check only_its_own_pid_file_is_removed

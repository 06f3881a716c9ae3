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
check a_signal_writes_everything_and_unmounts QUIT
check a_signal_writes_everything_and_unmounts ABRT
check a_signal_writes_everything_and_unmounts XCPU

nothing_is_pending() {
    grep -Eq '^ShdPnd:\s0+$' "/proc/$daemon/status"
}

no_other_signal_ends_the_daemon() {
    local number
    random_image 1M
    mount_image "$LAZY"
    write_new 5000 100000
    for ((number = 1; number <= $(kill -l RTMAX); number++)); do
        [[ $(kill -l "$number") =~ ^(KILL|STOP|TSTP|TTIN|TTOU|TERM|INT|HUP|QUIT|ABRT|XCPU)$ ]] ||
            kill "-$number" "$daemon"
    done
    await nothing_is_pending
    cmp mnt/disk expected
    unmount_image
    cmp image expected
}
check no_other_signal_ends_the_daemon

a_signal_stops_a_mount_that_is_in_use() {
    random_image 1M
    mount_image "$LAZY"
    exec 3<>mnt/disk
    write_new 5000 100000
    kill -TERM "$daemon"
    await_exit 0
    unmounted mnt
    cmp image expected
    grep -q 'warn: .*a writer still had the file open' daemon.log
    ! grep 'all data' daemon.log || fail "the log claims too much"
}
check a_signal_stops_a_mount_that_is_in_use

a_writer_that_umount_cuts_off_is_reported() {
    require_root
    mount_image size=1M
    exec 3<>mnt/disk
    fails_with busy umount --internal-only --force mnt
    await_exit 0
    grep -q 'warn: .*a writer still had the file open' daemon.log
}
check a_writer_that_umount_cuts_off_is_reported

a_reader_is_no_cause_for_a_warning() {
    mount_image size=1M
    exec 3<mnt/disk
    kill -TERM "$daemon"
    await_exit 0
    grep -q 'all data is on' daemon.log
}
check a_reader_is_no_cause_for_a_warning

# The argument is a command that takes the name away.
an_image_without_a_name_is_not_given_up_silently() {
    random_image 1M
    touch other
    mount_image "$LAZY"
    write_new 5000 100000
    "$@"
    refused 1 'deleted or replaced' blkcachectl flush mnt
    refused 1 'stays mounted.*deleted or replaced' blkcachectl unmount mnt
    cmp mnt/disk expected
    refused 1 'lost.*deleted or replaced' blkcachectl unmount --force mnt
    await_exit 1
    grep -q 'error: .*data was lost.*deleted or replaced' daemon.log
}
check an_image_without_a_name_is_not_given_up_silently rm image
check an_image_without_a_name_is_not_given_up_silently mv other image

a_deleted_image_that_was_only_read_unmounts() {
    random_image 1M
    mount_image
    rm image
    cmp mnt/disk expected
    blkcachectl unmount mnt
    await_exit 0
    grep -q 'warn: .*no longer names the image' daemon.log
}
check a_deleted_image_that_was_only_read_unmounts

the_log_follows_a_renamed_image() {
    random_image 1M
    mount_image "$LAZY"
    write_new 5000 100000
    mv image renamed
    touch image
    unmount_image
    cmp renamed expected
    grep -q 'all data is on .*/renamed$' daemon.log
}
check the_log_follows_a_renamed_image

mount_with_a_copy() {
    require_root
    random_image 1M
    mount_image "$LAZY"
    mkdir 'a copy'
    mount --bind mnt 'a copy'
    write_new 5000 100000
}

unmounting_a_bind_mount_leaves_the_original() {
    mount_with_a_copy
    blkcachectl unmount 'a copy' 2>said
    grep -q "copy of $PWD/mnt" said
    unmounted 'a copy'
    cmp image expected
    cmp mnt/disk expected
}
check unmounting_a_bind_mount_leaves_the_original

unmounting_the_original_leaves_no_dead_copy() {
    mount_with_a_copy
    blkcachectl unmount mnt
    await_exit 0
    unmounted mnt
    unmounted 'a copy'
    cmp image expected
}
check unmounting_the_original_leaves_no_dead_copy

# Writes wait for as long as the file "hold" exists, and each leaves the file "held".
mount_held_image() {
    # shellcheck disable=SC2016 # nbdkit's shell expands these
    serve_image 1M eval get_size='echo 1M' flush=: \
        pread='dd if=backing skip="$4" count="$3" iflag=skip_bytes,count_bytes status=none' \
        pwrite='touch held; while [ -e hold ]; do sleep 0.02; done
                dd of=backing seek="$4" oflag=seek_bytes conv=notrunc status=none'
    mount_image "$LAZY"
    write_new 0 "$PAGE"
    touch hold
}

# interrupt ARGUMENT...: runs blkcachectl until the image holds it up, and ends it as Ctrl-C does.
interrupt() {
    local command reader status=0
    mkfifo output
    spawn cat output
    reader=$!
    spawn blkcachectl "$@" >output
    command=$!
    await test -e held
    kill -INT "$command"
    await exited "$command"
    wait "$command" || status=$?
    expect "$status" = 130
    await exited "$reader"
}

ctrl_c_ends_a_command_and_the_mount_stays() {
    mount_held_image
    interrupt "$@"
    : <mnt/disk
    rm hold
    await counter_is dirty_pages = 0
    blkcachectl flush mnt
    cmp backing expected
    blkcachectl unmount mnt
    await_exit 0
}
check ctrl_c_ends_a_command_and_the_mount_stays flush mnt
check ctrl_c_ends_a_command_and_the_mount_stays unmount mnt
check ctrl_c_ends_a_command_and_the_mount_stays set mnt write_mode=writethrough

ctrl_c_ends_a_forced_unmount_which_goes_on() {
    mount_held_image
    interrupt unmount --force mnt
    rm hold
    await_exit 0
    cmp backing expected
}
check ctrl_c_ends_a_forced_unmount_which_goes_on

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

#!/usr/bin/env bash
# Running in the background, the pid file, and the log.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

the_file_is_usable_once_the_command_returns() {
    local output
    random_image 1M
    # This would wait for as long as the daemon kept the pipe open.
    output=$(blkcache -o pid_file=pid image mnt 2>&1)
    adopt pid
    cmp mnt/disk expected
    expect "$output" = ''
    expect "$(readlink "/proc/$adopted/cwd")" = /
    expect "$(process_field "$adopted" 6)" != "$(process_field $$ 6)"
    write_new 1000 100000
    unmount mnt
    await exited "$adopted"
    cmp image expected
    expect ! -e pid
}
check the_file_is_usable_once_the_command_returns

the_callers_locks_and_pipes_are_let_go() {
    mkfifo pipe
    spawn cat pipe
    flock lock blkcache -o size=1M,pid_file=pid,log_file=/dev/fd/8 image mnt 7>pipe 8>log
    adopt pid
    flock --nonblock lock true
    await exited $!
    blkcachectl unmount mnt
    grep -q unmounted log
}
check the_callers_locks_and_pipes_are_let_go

pid_file_names_the_daemon_while_it_runs() {
    random_image 64K
    echo 'left behind by a crash, and longer than any process id' >pid
    mount_image pid_file=pid
    cmp mnt/disk expected
    expect "$(<pid)" = "$daemon"
    unmount_image
    expect ! -e pid
}
check pid_file_names_the_daemon_while_it_runs

# log_of OPTIONS: leaves in daemon.log what a short, healthy run logs.
log_of() {
    rm -f daemon.log
    mount_image "size=1M,image_io=buffered,io_engine=threads,$1"
    write_at mnt/disk 0 /dev/zero count=1 conv=fsync
    unmount_image
}

log_level_selects_what_is_logged() {
    local info_lines
    log_of log_level=error
    expect ! -s daemon.log
    log_of log_level=warn
    expect ! -s daemon.log
    log_of log_level=info
    grep -q image daemon.log
    info_lines=$(wc -l <daemon.log)
    log_of log_level=debug
    expect "$(wc -l <daemon.log)" -gt "$info_lines"
}
check log_level_selects_what_is_logged

log_file_takes_the_place_of_standard_error() {
    log_of log_file=log
    grep -q image log
    expect ! -s daemon.log
}
check log_file_takes_the_place_of_standard_error

log_file_is_appended_to_from_the_background() {
    echo earlier >log
    blkcache -o size=1M,log_file=log,pid_file=pid image mnt
    adopt pid
    unmount mnt
    await exited "$adopted"
    expect "$(head -n 1 log)" = earlier
    grep -q image log
}
check log_file_is_appended_to_from_the_background

sigusr1_reopens_the_log_but_never_on_the_image() {
    random_image 1M
    mount_image log_file=log
    cmp mnt/disk expected
    mv log log.1
    ln -s image log
    kill -USR1 "$daemon"
    await grep -q 'is the image itself' log.1
    rm log
    kill -USR1 "$daemon"
    await grep -qs reopened log
    unmount_image
    grep -q unmounted log
    cmp image expected
}
check sigusr1_reopens_the_log_but_never_on_the_image

# Each thread's processor time, and how often it has been switched out. A wake-up is far shorter
# than a tick. A sanitizer's own thread is the only one, besides the first, that has no name.
activity() {
    local task id
    for task in "/proc/$daemon/task/"*; do
        id=$daemon/task/${task##*/}
        if ! sanitized || [[ ${task##*/} == "$daemon" || $(<"$task/comm") != blkcache ]]; then
            echo "$(<"$task/comm") $(process_field "$id" 14) $(process_field "$id" 15)"
            grep ctxt_switches "$task/status"
        fi
    done
}

# The daemon may still be busy at first.
an_idle_mount_uses_no_processor_time() {
    random_image 1M
    mount_image
    write_new 0 "$MIB"
    cmp mnt/disk expected
    for _ in 1 2 3 4; do
        activity >before
        sleep 2
        activity >after
        ! cmp -s before after || return 0
    done
    fail "the daemon ran in each of four idle periods: $(diff before after)"
}
check an_idle_mount_uses_no_processor_time

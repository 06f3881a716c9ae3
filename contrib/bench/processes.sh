# shellcheck shell=bash
# Starts and stops daemons, and bounds commands in time. Paths are relative to the scratch folder.

# The running daemons, oldest first. One with no mountpoint is stopped by a signal.
daemon_pids=()
daemon_names=()
daemon_mountpoints=()
declare -A disposable_pids=()

time_limit=120

# bounded COMMAND...: fails, rather than hangs, on a mount that has stopped answering.
bounded() {
    timeout --foreground --kill-after=5 "$time_limit" "$@" || die "failed with status $?: $*"
}

# microseconds_taken COMMAND...: prints the command's own time, without that of bounding it.
microseconds_taken() {
    # shellcheck disable=SC2016 # the inner shell expands these
    bounded bash -c 'start=${EPOCHREALTIME/./}
        "$@" && echo $((${EPOCHREALTIME/./} - start))' - "$@"
}

is_running() {
    kill -0 "$1" 2>/dev/null
}

# await_exit PID SECONDS
await_exit() {
    local deadline=$((SECONDS + $2))
    while is_running "$1"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.01
    done
}

# await_ready TEST...: waits until the test passes, as long as the newest daemon lives.
await_ready() {
    local deadline=$((SECONDS + 30))
    until "$@"; do
        ((${#daemon_pids[@]} == 0)) || is_running "${daemon_pids[-1]}" ||
            die "${daemon_names[-1]} ended before it was ready"
        ((SECONDS < deadline)) || die "waited in vain for: $*"
        sleep 0.01
    done
}

is_mounted() {
    findmnt --mountpoint "$PWD/$1" >/dev/null
}

# start_daemon COMMAND...: the command must stay in the foreground. A session of its own keeps
# Ctrl-C from ending it before the daemons that depend on it.
start_daemon() {
    setsid "$@" </dev/null >>daemons.log 2>&1 &
    daemon_pids+=("$!")
    daemon_names+=("${1##*/}")
    daemon_mountpoints+=("")
}

# start_mount MOUNTPOINT COMMAND...: a daemon that mounts, and ends when it is unmounted.
start_mount() {
    mkdir -p "$1"
    start_daemon "${@:2}"
    daemon_mountpoints[-1]=$1
    await_ready is_mounted "$1"
}

# mark_disposable [PID]: that daemon, or the newest, holds nothing worth waiting for.
mark_disposable() {
    local pid=${1:-${daemon_pids[-1]}}
    disposable_pids[$pid]=yes
    disown "$pid"
}

mark_all_disposable() {
    local pid
    for pid in "${daemon_pids[@]}"; do
        [[ -v disposable_pids[$pid] ]] || mark_disposable "$pid"
    done
}

forget_daemon() {
    unset 'daemon_pids[-1]' 'daemon_names[-1]' 'daemon_mountpoints[-1]'
}

# Kills the newest daemon with no warning, and then clears its mount.
kill_daemon() {
    local pid=${daemon_pids[-1]}
    [[ -v disposable_pids[$pid] ]] || mark_disposable
    kill -KILL "$pid" 2>/dev/null || true
    await_exit "$pid" "$time_limit" || die "${daemon_names[-1]} did not end"
    [[ -z ${daemon_mountpoints[-1]} ]] || bounded fusermount3 -u "${daemon_mountpoints[-1]}"
    forget_daemon
}

# Stops every daemon, newest first, and waits until all that they wrote is on the disk.
stop_daemons() {
    while ((${#daemon_pids[@]} > 0)); do
        local pid=${daemon_pids[-1]} name=${daemon_names[-1]} mountpoint=${daemon_mountpoints[-1]}
        if [[ -v disposable_pids[$pid] ]]; then
            kill_daemon
            continue
        elif [[ -n $mountpoint ]]; then
            bounded fusermount3 -u "$mountpoint"
        else
            kill "$pid"
        fi
        await_exit "$pid" "$time_limit" || die "$name did not end"
        forget_daemon
        wait "$pid" || die "$name ended with status $?"
    done
    disposable_pids=()
    : >daemons.log
    rm -rf state
    find images -exec sync {} +
}

# After a failure: leaves no daemon and no mount, whatever state they are in.
abandon_daemons() {
    local index pid path
    ! is_mounted mounts/files || umount --lazy mounts/files || true
    for path in "$PWD"/mounts/*; do
        fusermount3 -u -z "$path" 2>/dev/null || true
    done
    for ((index = ${#daemon_pids[@]} - 1; index >= 0; index--)); do
        pid=${daemon_pids[index]}
        [[ ! -v disposable_pids[$pid] ]] || kill -KILL "$pid" 2>/dev/null || true
        kill "$pid" 2>/dev/null || true
        await_exit "$pid" 5 || kill -KILL "$pid" || true
    done
}

# shellcheck shell=bash
# Runs a script's cases under a time limit, and cleans up whatever they leave behind.
#
# The script runs itself again as the child of a supervisor, which never touches a mounted file
# and so can still clean up when the script hangs on one.

readonly SCRIPT_SECONDS=300
readonly AWAIT_SECONDS=30

# await COMMAND...: polls until the command succeeds. Each look starts processes, so a long wait
# looks less often, and leaves the processor to other tests.
await() {
    local deadline=$((SECONDS + AWAIT_SECONDS)) hundredths=0
    until "$@"; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep "0.0$((hundredths < 9 ? ++hundredths : 9))"
    done
}

# read_process PID: puts its stat file in the caller's $fields, as proc(5) numbers them from 3 on.
read_process() {
    local line
    { read -r line <"/proc/$1/stat"; } 2>/dev/null || return 1
    read -r -a fields <<<"- - - ${line##*) }"
}

# process_field PID N
process_field() {
    local fields
    read_process "$1" && echo "${fields[$2]}"
}

# True once all of the process's threads are gone, whether or not it has been reaped.
exited() {
    local fields
    read_process "$1" || return 0
    [[ ${fields[3]} == Z ]] && ((fields[20] <= 1))
}

running() {
    ! exited "$1"
}

frozen() {
    local task fields
    for task in "/proc/$1/task/"*; do
        read_process "$1/task/${task##*/}" && [[ ${fields[3]} == T ]] || return 1
    done
}

# freeze PID: stops it until it gets SIGCONT. Its threads may run on for a while after the signal.
freeze() {
    kill -STOP "$1"
    await frozen "$1"
}

# track PID: has the process killed after the case. Its start time tells it from a later namesake.
track() {
    process_field "$1" 22 >"$TEST_SCRATCH/processes/$1" || true
}

# spawn COMMAND...: starts a tracked background process, whose id is then in $!.
spawn() {
    # The shell would have a background job ignore SIGINT.
    env --default-signal "$@" &
    track $!
}

# Prints the mountpoints below a folder, newest first, each followed by a null byte.
mounts_below() {
    local target
    while read -r _ _ _ _ target _; do
        printf -v target %b "${target//\\/\\0}"
        [[ $target != "$1"/* ]] || printf '%s\0' "$target"
    done < <(tac /proc/self/mountinfo)
}

# unmount [-z] MOUNTPOINT: as root or as an ordinary user; -z is lazy.
# It is the bare system call, even where the unmount helper is installed.
unmount() {
    if ((EUID != 0)); then
        fusermount3 -u "$@"
    elif [[ $1 == -z ]]; then
        umount --internal-only --lazy --no-canonicalize -- "$2"
    else
        umount --internal-only -- "$1"
    fi
}

# Kills the tracked processes, unmounts all below a folder, detaches our loop devices, removes it.
release() {
    local record pid target
    for record in "$TEST_SCRATCH"/processes/*; do
        pid=${record##*/}
        if [[ $(process_field "$pid" 22) == "$(<"$record")" ]]; then
            kill -KILL "$pid" 2>/dev/null || true
        fi
        rm "$record"
    done
    while IFS= read -r -d '' target; do
        unmount -z "$target" || true
    done < <(mounts_below "$1")
    for record in "$TEST_SCRATCH"/loops/*; do
        rm "$record"
        losetup --detach "/dev/${record##*/}" || true
    done
    rm -rf --one-file-system "$1"
}

# Shows and removes what sanitizers have reported, and fails if there was anything.
no_sanitizer_reports() {
    local reports=("$TEST_SCRATCH"/reports/*)
    ((${#reports[@]} > 0)) || return 0
    cat "${reports[@]}"
    rm "${reports[@]}"
    return 1
}

# check FUNCTION [ARGUMENT]...: runs one case in an empty folder. Any failing command fails it.
check() {
    local name="${1//_/ }${2+: ${*:2}}" folder=$TEST_SCRATCH/$((++case_count)) status
    name=${name//[^[:print:]]/?}
    mkdir -m 755 "$folder" "$folder/mnt"
    set +e
    (
        set -eE
        trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: status $?: $BASH_COMMAND" >&2' ERR
        cd "$folder"
        export XDG_STATE_HOME=$folder/state # for marks
        "$@"
        finish_case
    )
    status=$?
    set -e
    no_sanitizer_reports || status=1
    if ((status == 0)); then
        echo "ok - $name"
    elif ((status == EXIT_SKIPPED)); then
        echo "ok - $name # SKIP"
        touch "$TEST_SCRATCH/skipped"
    else
        [[ ! -f $folder/daemon.log ]] || tail -n 60 "$folder/daemon.log"
        echo "not ok - $name"
        touch "$TEST_SCRATCH/failed"
    fi
    release "$folder"
}

# A namespace that one test makes would otherwise copy the mounts of those that run beside it, and
# keep their daemons alive. For the same reason the new namespace drops the copies that it got.
enter_private_mounts() {
    if ((EUID == 0)) && [[ -z ${TEST_OUTER_MOUNTS:-} ]] && unshare --mount true 2>/dev/null; then
        TEST_OUTER_MOUNTS=$(readlink /proc/self/ns/mnt) exec unshare --mount bash "$0"
    fi
    if mounts_are_private; then
        umount --internal-only --all --lazy --no-mtab --no-canonicalize --types fuse.blkcache ||
            true
    fi
}

mounts_are_private() {
    [[ -n ${TEST_OUTER_MOUNTS:-} && $TEST_OUTER_MOUNTS != "$(readlink /proc/self/ns/mnt)" ]]
}

end_script() {
    [[ -z ${group:-} ]] || kill -KILL -- "-$group" 2>/dev/null || true
    release "$TEST_SCRATCH"
}

supervise() {
    local variable status=0
    [[ -r /dev/fuse && -w /dev/fuse ]] || skip "/dev/fuse is missing or not accessible"
    enter_private_mounts

    TEST_SCRATCH=$(realpath "$(mktemp -d --tmpdir blkcache-test.XXXXXX)")
    export TEST_SCRATCH
    trap end_script EXIT
    trap 'trap "" INT TERM HUP; exit 1' INT TERM HUP
    chmod 711 "$TEST_SCRATCH"
    mkdir "$TEST_SCRATCH"/{processes,loops}
    mkdir -m 1733 "$TEST_SCRATCH/reports"
    for variable in ASAN_OPTIONS UBSAN_OPTIONS TSAN_OPTIONS; do
        export "$variable=${!variable:-}:halt_on_error=1:log_path='$TEST_SCRATCH/reports/report'"
    done
    # Beside ASan, gcc's UBSan ignores log_path, and a daemon has no standard error. An abort
    # makes ASan write the report instead.
    UBSAN_OPTIONS+=:abort_on_error=1
    ASAN_OPTIONS+=:handle_abort=1

    # timeout leads a process group of its own.
    timeout --verbose --signal=KILL "$SCRIPT_SECONDS" bash "$0" &
    group=$!
    wait "$group" || status=$?
    [[ ! -e $TEST_SCRATCH/failed ]] || exit 1
    [[ $status != 0 || ! -e $TEST_SCRATCH/skipped ]] || exit "$EXIT_SKIPPED"
    exit "$status"
}

case_count=0
[[ -n ${TEST_SCRATCH:-} ]] || supervise

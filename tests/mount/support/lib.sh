# shellcheck shell=bash
# What every mount script starts with. By hand: BLKCACHE_BUILD=DIR bash tests/mount/NAME.sh
#
# A script defines its cases as functions and runs each with "check". A case starts in a folder
# of its own, where by convention "image" is mounted on "mnt" and the daemon logs to "daemon.log".

set -euo pipefail
shopt -s inherit_errexit nullglob
umask 022
support=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
BLKCACHE_BUILD=$(realpath "${BLKCACHE_BUILD:?must name the build folder}")
export LC_ALL=C PATH=$BLKCACHE_BUILD:$PATH:/usr/sbin:/sbin

# shellcheck source=tests/support/script.sh
source "$support/../../support/script.sh"
# shellcheck source=tests/mount/support/runner.sh
source "$support/runner.sh"

# shellcheck disable=SC2034 # for the scripts
readonly PAGE=4096 KIB=1024 MIB=$((1024 * 1024))

# Unless told otherwise, a replay has a column for each policy that a mount can have.
# shellcheck disable=SC2034 # for the scripts
read -r -a policies < <(blkcachectl replay --cache-size 4K - <<<0 | sed -n 's/^cache //p') ||
    fail "blkcachectl replay names no policy"

engines=(threads)
if grep -q '^#define HAVE_LIBURING' "$BLKCACHE_BUILD/config.h"; then
    engines+=(uring)
fi

# With these options, only an eviction, a full cache or an explicit request writes a page.
# shellcheck disable=SC2034 # for the scripts
readonly LAZY=flush_on_close=no,dirty_expire=0

# --- Requirements

require_root() {
    ((EUID == 0)) || skip "this needs root"
}

# --- Assertions

# expect VALUE OPERATOR VALUE, with the operators of test(1).
expect() {
    test "$@" || fail "${BASH_SOURCE[1]##*/}:${BASH_LINENO[0]}: expected $*"
}

# fails_with PATTERN COMMAND...: leaves the command's output in $message and status in $status.
fails_with() {
    local pattern=$1
    shift
    status=0
    message=$(trap - ERR && "$@" 2>&1) || status=$?
    ((status != 0)) || fail "succeeded, but should have failed with '$pattern': $*"
    grep -Eqi -- "$pattern" <<<"$message" || fail "expected '$pattern' from $*, but got: $message"
}

# refused STATUS PATTERN COMMAND...: the command says why in one line, and exits with STATUS.
refused() {
    fails_with "${@:2}"
    ((status == $1)) || fail "exit status $status instead of $1: $message"
    [[ $message != *$'\n'* ]] || fail "more than one line: $message"
}

mounted() {
    findmnt --mountpoint "$1" >/dev/null
}

unmounted() {
    ! mounted "$1"
}

# --- Data

random_file() {
    head -c "$2" /dev/urandom >"$1"
}

# Makes a random "image" of the given size, and a copy of it named "expected".
random_image() {
    random_file image "$1"
    cp image expected
}

# write_at FILE OFFSET SOURCE [DD-OPERAND]...
write_at() {
    dd of="$1" seek="$2" if="$3" bs=1M oflag=seek_bytes conv=notrunc status=none "${@:4}"
}

# read_at FILE OFFSET LENGTH [DD-OPERAND]...
read_at() {
    dd if="$1" skip="$2" count="$3" bs=1M iflag=skip_bytes,count_bytes status=none "${@:4}"
}

# write_new OFFSET LENGTH [DD-OPERAND]...: writes new random "data" to the file and to "expected".
write_new() {
    random_file data "$2"
    write_at expected "$1" data
    write_at mnt/disk "$1" data "${@:3}"
}

# reads_right OFFSET LENGTH [DD-OPERAND]...: that range of the file equals that of "expected".
reads_right() {
    read_at mnt/disk "$@" | cmp - <(read_at expected "$1" "$2")
}

# Both files can be read, and are not equal.
differ() {
    local status=0
    cmp -s "$1" "$2" || status=$?
    ((status == 1)) || fail "$1 and $2 should differ"
}

# each_page read|write: accesses the pages listed on standard input, one by one, and never syncs.
each_page() {
    local page
    require qemu-io
    while read -r page; do
        echo "$1 -q $((page * PAGE)) $PAGE"
    done | qemu-io --format raw --cache unsafe mnt/disk >/dev/null
}

# --- The daemon

daemon=

mounted_or_exited() {
    mounted "$1" || exited "$daemon"
}

# start_daemon MOUNTPOINT COMMAND...: runs a command that mounts in the foreground, as $daemon.
start_daemon() {
    spawn "${@:2}" 2>>daemon.log
    daemon=$!
    await mounted_or_exited "$1"
    running "$daemon" || fail "could not mount: ${*:2}"
}

# mount_image [OPTIONS]
mount_image() {
    start_daemon mnt blkcache -f ${1:+-o "$1"} image mnt
}

# await_exit [STATUS]: the foreground daemon exits, with 0 unless told otherwise.
await_exit() {
    local status=0
    await exited "$daemon"
    wait "$daemon" 2>/dev/null || status=$?
    daemon=
    ((status == ${1:-0})) || fail "the daemon exited with $status instead of ${1:-0}"
}

unmount_image() {
    unmount mnt
    await_exit 0
}

kill_daemon() {
    disown "$daemon"
    kill -KILL "$daemon"
    await exited "$daemon"
    daemon=
}

# adopt PID-FILE: tracks a daemon that put itself in the background, as $adopted.
adopt() {
    adopted=$(<"$1")
    running "$adopted" || fail "$1 names no running process"
    track "$adopted"
}

# Every case ends with a clean exit of the daemon, which is when leaks are reported.
finish_case() {
    [[ -z $daemon ]] || unmount_image
}

# counter KEY [TARGET]: one value of the statistics.
counter() {
    local pattern="\"$1\": *\"?([^\",}[:space:]]+)"
    [[ $(blkcachectl stats --json "${2:-mnt}") =~ $pattern ]] || fail "the statistics lack $1"
    echo "${BASH_REMATCH[1]}"
}

# counter_is KEY OPERATOR VALUE, for await.
counter_is() {
    test "$(counter "$1")" "$2" "$3"
}

# --- Images that are not plain files

# serve_image SIZE NBDKIT-ARGUMENT...: makes "image" a file that nbdkit ($server) serves, through
# nbdfuse ($client). The random file "backing" is there for its plugin; "expected" starts as a copy.
# nbdfuse has only one request in flight on each connection; NBD_CONNECTIONS asks for more.
serve_image() {
    require nbdkit nbdfuse
    random_file backing "$1"
    cp backing expected
    spawn nbdkit --foreground --log=null --unix socket --pidfile server.pid "${@:2}"
    server=$!
    await test -s server.pid
    mkdir nbd
    spawn nbdfuse --connections "${NBD_CONNECTIONS:-1}" nbd/disk --unix socket 2>/dev/null
    client=$!
    disown "$server" "$client"
    await test -f nbd/disk
    ln -s nbd/disk image
}

# nbd_image SIZE [NBDKIT-ARGUMENT]...: serves "backing", through any filters.
nbd_image() {
    serve_image "$1" file backing "${@:2}"
}

# faulty_image SIZE ERRNO: an nbd_image that fails reads while the file "fail-reads" exists, and
# writes while "fail-writes" does. Requests are logged in "requests".
faulty_image() {
    nbd_image "$1" --filter=log --filter=error logfile="$PWD/requests" error="$2" \
        error-rate=100% error-pread-file="$PWD/fail-reads" error-pwrite-file="$PWD/fail-writes" \
        error-zero-file="$PWD/fail-writes" error-trim-file="$PWD/fail-writes"
}

# The server keeps its connections, and answers nothing until it gets SIGCONT.
freeze_server() {
    freeze "$server"
}

# attach_loop FILE [LOSETUP-OPTION]...: the device is then in $loop.
attach_loop() {
    require_root
    [[ -e /dev/loop-control ]] || skip "there are no loop devices"
    loop=$(losetup --find --show "${@:2}" "$1")
    touch "$TEST_SCRATCH/loops/${loop##*/}"
}

loop_is_free() {
    [[ $(cat "/sys/block/${loop##*/}/loop/backing_file" 2>/dev/null) != "$PWD"/* ]]
}

detach_loop() {
    rm "$TEST_SCRATCH/loops/${loop##*/}"
    losetup --detach "$loop"
    await loop_is_free
}

# memory_folder tmpfs|ramfs [OPTIONS]: mounts one on "memory", and points "image" into it.
memory_folder() {
    require_root
    mkdir memory
    mount -t "$1" ${2:+-o "$2"} none memory
    ln -s memory/image image
}

# shellcheck shell=bash
# What the scripts for NBD images start with, in place of lib.sh.
#
# By convention a server ($server) serves the file "backing" on "socket", and $uri names it.
# "expected" starts as a copy of "backing".

# Servers get thousands of flushes, which on a disk would take most of the time.
[[ ! -w /dev/shm ]] || export TMPDIR=${TMPDIR:-/dev/shm}

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

uri='nbd+unix:///?socket=socket'
server=
server_command=()
# Where nbdkit listens.
address=(--unix socket)

a_build_without_libnbd_says_so() {
    refused 1 'libnbd' blkcache "$uri" mnt
    unmounted mnt
}

if ! grep -q '^#define HAVE_LIBNBD' "$BLKCACHE_BUILD/config.h"; then
    check a_build_without_libnbd_says_so
    exit
fi
require nbdkit

# --- Servers

random_backing() {
    random_file backing "$1"
    cp backing expected
}

server_ready_or_exited() {
    [[ -s server.pid ]] || exited "$server"
}

# start_server [COMMAND...]: the command writes "server.pid" once it listens. The default is the
# last one.
start_server() {
    (($# == 0)) || server_command=("$@")
    rm -f socket server.pid
    spawn "${server_command[@]}" 2>>server.log
    server=$!
    disown "$server"
    await server_ready_or_exited
    [[ -s server.pid ]] || fail "the server did not start: $(<server.log)"
}

# start_nbdkit ARGUMENT...: its requests are logged in "requests".
start_nbdkit() {
    start_server nbdkit --foreground "${address[@]}" --pidfile server.pid --filter=log "$@" \
        logfile="$PWD/requests" logappend=true
}

# serve SIZE [NBDKIT-ARGUMENT]...
serve() {
    random_backing "$1"
    start_nbdkit file backing "${@:2}"
}

# serve_strictly SIZE MINIMUM MAXIMUM [NBDKIT-ARGUMENT]...: refuses requests of any other size.
serve_strictly() {
    serve "$1" --filter=blocksize-policy blocksize-error-policy=error blocksize-minimum="$2" \
        blocksize-preferred=$(($2 > PAGE ? $2 : PAGE)) blocksize-maximum="$3" "${@:4}"
}

# serve_forgetfully SIZE [flush] [fua]: a server that offers only what is named, and passes a change
# on to "backing" only when asked in one of these ways. It forgets the others when it starts, and
# when it fails a flush, which it does while "fail-flushes" exists. If "crash" exists, it dies at
# the next flush.
serve_forgetfully() {
    local can_flush='exit 3' fua=none
    [[ ${*:2} != *flush* ]] || can_flush='exit 0'
    [[ ${*:2} != *fua* ]] || fua=native
    random_backing "$1"
    # shellcheck disable=SC2016 # nbdkit's shell expands these
    local store='dd of=volatile seek="$4" bs=1M oflag=seek_bytes conv=notrunc status=none &&
        case $5 in *fua*)
            dd if=volatile of=backing skip="$4" seek="$4" count="$3" bs=1M conv=notrunc \
                iflag=skip_bytes,count_bytes oflag=seek_bytes status=none
        esac'
    # shellcheck disable=SC2016
    start_nbdkit eval get_ready='cp backing volatile' get_size='stat -c %s backing' \
        can_flush="$can_flush" can_fua="echo $fua" \
        pread='dd if=volatile skip="$4" count="$3" bs=1M iflag=skip_bytes,count_bytes status=none' \
        pwrite="$store" zero='head -c "$3" /dev/zero | '"$store" flush='
        if [ -e crash ]; then
            rm -r crash "$tmpdir"
            kill -KILL "$(cat server.pid)"
        elif [ -e fail-flushes ]; then
            cp backing volatile
            echo EIO >&2
            exit 1
        else
            dd if=volatile of=backing bs=1M conv=notrunc status=none
        fi'
}

# Has the next server listen on a loopback address of its own, $host, and on $port, which lies below
# those that the kernel hands out.
use_tcp() {
    host=127.$((1 + SRANDOM % 254)).$((SRANDOM % 256)).$((1 + SRANDOM % 254))
    port=$((20000 + SRANDOM % 10000))
    address=(--ipaddr "$host" --port "$port")
    uri=nbd://$host:$port
}

# make_key FILE: a new pre-shared key for the user "keyholder".
make_key() {
    echo "keyholder:$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')" >"$1"
}

# serve_with_tls SIZE: on the socket, to those who have the key in "hidden.psk".
serve_with_tls() {
    make_key hidden.psk
    serve "$1" --tls=require --tls-psk="$PWD/hidden.psk"
    uri='nbds+unix://keyholder@/?socket=socket&tls-psk-file=hidden.psk'
}

# end_server SIGNAL
end_server() {
    kill "-$1" "$server"
    await exited "$server"
    server=
}

# requests PATTERN: how many lines of the server's log match.
requests() {
    grep -Ec -- "$1" requests || true
}

# requests_are PATTERN OPERATOR COUNT, for await.
requests_are() {
    test "$(requests "$1")" "$2" "$3"
}

# --- The mount

# mount_export [OPTIONS]: a new mount flushes the export once. That is over when this returns.
mount_export() {
    start_daemon mnt blkcache -f ${1:+-o "$1"} "$uri" mnt
    sync mnt/disk
}

# zero_range OFFSET LENGTH: in "expected" and in the file.
zero_range() {
    head -c "$2" /dev/zero | write_at expected "$1" /dev/stdin
    fallocate --punch-hole --offset "$1" --length "$2" mnt/disk
}

# An fsync succeeds, and leaves every byte in "backing".
sync_stores_everything() {
    sync mnt/disk
    cmp backing expected
    expect "$(counter dirty_pages)" = 0
}

# await_jobs PID...: each succeeds.
await_jobs() {
    local job
    for job; do
        await exited "$job"
        wait "$job"
    done
}

# A server that is asked to end removes its temporary files.
finish_case() {
    [[ -z $daemon ]] || unmount_image
    [[ -z $server ]] || exited "$server" || kill "$server"
    [[ -z $server ]] || frozen "$server" || await exited "$server"
}

#!/usr/bin/env bash
# A new NBD connection is not trusted: old writes may still land, and the export may be another.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"

# In seconds. What a case does between the cut and the late write must fit into it.
readonly TIMEOUT=3

# serve_with_gate SIZE SOCKET: a read that finds the file "trap" removes it and waits for open_gate.
# A write or zeroing does so with "trap-change", and then makes "landed". While "full" exists, writes
# fail.
serve_with_gate() {
    # shellcheck disable=SC2016 # nbdkit's shell expands these
    local enter='late=; ! rm trap 2>/dev/null || { late=1 && read -r line <gate; }' \
        leave='[ -z "$late" ] || touch landed' \
        store='dd of=backing seek="$4" bs=1M oflag=seek_bytes conv=notrunc status=none'
    random_backing "$1"
    mkfifo gate
    exec {gate}<>gate
    address=(--unix "$2")
    # shellcheck disable=SC2016
    start_nbdkit eval thread_model='echo parallel' get_size='stat -c %s backing' flush=: \
        pread="$enter"'
            dd if=backing skip="$4" count="$3" bs=1M iflag=skip_bytes,count_bytes status=none' \
        pwrite='cat >"$tmpdir/$$"; [ ! -e full ] || { echo ENOSPC >&2; exit 1; }
            '"${enter/trap/trap-change}; $store"' <"$tmpdir/$$"; rm "$tmpdir/$$"; '"$leave" \
        zero="${enter/trap/trap-change}"'; head -c "$3" /dev/zero | '"$store; $leave"
    address=(--unix socket)
}

open_gate() {
    echo >&"$gate"
}

# mount_through_tunnel SIZE MINIMUM-BLOCK [OPTIONS]: $server is the tunnel, and $far the server.
mount_through_tunnel() {
    serve_with_gate "$1" far
    far=$server
    start_nbdkit --filter=blocksize-policy nbd socket="$PWD/far" blocksize-minimum="$2" \
        blocksize-preferred=64K
    mount_export "$LAZY,readahead=0,timeout=$TIMEOUT,cache_size=256K${3:+,$3}"
}

# cut_during COMMAND...: the tunnel restarts while the server holds the command's first change.
cut_during() {
    local job
    touch trap-change
    "$@" &
    job=$!
    await test ! -e trap-change
    end_server KILL
    start_server
    await_jobs "$job"
}

land_old_change() {
    open_gate
    await test -e landed
    differ backing expected
}

write_synced() {
    write_new "$1" "$2" conv=fsync
}

finish_with_far_server() {
    finish_case
    kill "$far"
    await exited "$far"
}

# Pushes every page out of the cache.
read_elsewhere() {
    read_at mnt/disk "$MIB" "$MIB" >/dev/null
}

# a_late_change_is_undone MINIMUM-BLOCK OLD-CHANGE NEW-CHANGE NEW-PAGE ENDING
a_late_change_is_undone() {
    mount_through_tunnel 2M "$1" policy=lru
    cut_during "$2" $((17 * PAGE)) "$PAGE"
    "$3" $(($4 * PAGE)) "$PAGE"
    cmp backing expected
    land_old_change
    read_elsewhere
    reads_right 0 $((32 * PAGE))
    case $5 in
    unmount) unmount mnt ;;
    signal) kill -TERM "$daemon" ;;
    *)
        blkcachectl unmount mnt
        cmp backing expected
        ;;
    esac
    await_exit 0
    cmp backing expected
    finish_with_far_server
}
check a_late_change_is_undone 1 write_synced write_synced 17 blkcachectl
check a_late_change_is_undone 1 write_synced zero_range 17 unmount
check a_late_change_is_undone 1 zero_range write_synced 17 signal
# The old write is of the whole block, so it also has the neighbour's old bytes.
check a_late_change_is_undone 64K write_synced write_synced 20 blkcachectl

an_unmount_fails_until_the_late_write_is_undone() {
    mount_through_tunnel 2M 1
    cut_during write_synced 0 "$PAGE"
    write_synced 0 "$PAGE"
    touch full
    land_old_change
    refused 1 'stays mounted.*no space' blkcachectl unmount mnt
    refused 32 'no space' "$BLKCACHE_BUILD/umount.fuse.blkcache" "$PWD/mnt"
    mounted mnt
    rm full
    await cmp -s backing expected
    finish_with_far_server
}
check an_unmount_fails_until_the_late_write_is_undone

sending_the_same_bytes_again_needs_no_wait() {
    mount_through_tunnel 2M 1 timeout=200
    cut_during write_synced 0 "$PAGE"
    write_synced "$PAGE" "$PAGE"
    unmount_image
    open_gate
    await test -e landed
    cmp backing expected
    finish_with_far_server
}
check sending_the_same_bytes_again_needs_no_wait

# The copies take 8 MiB at most.
what_cannot_be_kept_is_held_back_without_an_error() {
    local writer
    mount_through_tunnel 12M 1 cache_size=32M,timeout=$((2 * TIMEOUT))
    cut_during zero_range 0 $((10 * MIB))
    write_new 0 $((10 * MIB))
    blkcachectl flush mnt &
    writer=$!
    await counter_is dirty_pages -le $((4 * MIB / PAGE))
    reads_right $((11 * MIB)) "$PAGE"
    open_gate
    await test -e landed
    expect "$(counter dirty_pages)" -ge $((2 * MIB / PAGE))
    await_jobs "$writer"
    expect "$(counter io_errors)" = 0
    unmount_image
    cmp backing expected
    finish_with_far_server
}
check what_cannot_be_kept_is_held_back_without_an_error

# another_export_is_refused read|write MINIMUM-BLOCK MAXIMUM-BLOCK
another_export_is_refused() {
    local syncer
    serve_strictly 4M "$2" "$3"
    mount_export "$LAZY,readahead=0"
    reads_right 0 $((2 * MIB))
    if [[ $1 == write ]]; then
        # A snapshot that lacks only the last sync.
        cp backing stranger
        write_synced $((777 * PAGE)) "$PAGE"
    else
        random_file stranger 4M
    fi
    end_server KILL
    mv backing original
    mv stranger backing
    write_new $((777 * PAGE)) "$PAGE"
    : >requests
    start_server
    sync mnt/disk &
    syncer=$!
    await requests_are ' Connect ' -ge 2
    expect "$(counter connection)" = reconnecting
    expect "$(requests ' (Write|Zero) ')" = 0
    expect "$(grep -c 'error: .*contents have changed' daemon.log)" = 1
    end_server KILL
    mv original backing
    start_server
    await_jobs "$syncer"
    cmp backing expected
}
check another_export_is_refused read 512 4K
check another_export_is_refused write 65536 1M

# The server answers only after the daemon has had time to give up, if it were going to.
time_in_which_the_daemon_is_stopped_does_not_count() {
    local jobs=()
    serve_with_gate 1M socket
    mount_export "$LAZY,readahead=0,timeout=2"
    touch trap trap-change
    write_synced 0 "$PAGE" &
    jobs+=($!)
    reads_right $((100 * PAGE)) "$PAGE" &
    jobs+=($!)
    await test ! -e trap -a ! -e trap-change
    freeze "$daemon"
    sleep 2.2
    kill -CONT "$daemon"
    sleep 0.2
    open_gate
    open_gate
    await_jobs "${jobs[@]}"
    ! grep 'stopped answering' daemon.log || fail "the server was blamed"
}
check time_in_which_the_daemon_is_stopped_does_not_count

a_pause_does_not_use_up_the_time_to_write_again() {
    mount_through_tunnel 2M 1
    cut_during write_synced 0 "$PAGE"
    write_synced 0 "$PAGE"
    land_old_change
    kill -TERM "$daemon"
    await grep -q 'seconds to write again' daemon.log
    freeze "$daemon"
    sleep $((2 * TIMEOUT))
    kill -CONT "$daemon"
    await_exit 0
    cmp backing expected
    finish_with_far_server
}
check a_pause_does_not_use_up_the_time_to_write_again

switches() {
    local thread
    thread=$(grep -l bc-pause-watch "/proc/$daemon"/task/*/comm)
    grep ctxt_switches "${thread%/comm}/status"
}

watch_sleeps() {
    local before
    before=$(switches) || return
    sleep 0.5
    [[ $(switches) == "$before" ]]
}

noticing_pauses_does_not_wake_an_idle_mount() {
    serve 1M
    mount_export "$LAZY"
    reads_right 0 "$PAGE"
    await watch_sleeps
}
check noticing_pauses_does_not_wake_an_idle_mount

a_server_that_shuts_down_is_told_goodbye() {
    serve 1M --verbose --filter=error error=ESHUTDOWN error-pread-rate=100% \
        error-pread-file="$PWD/closing"
    mount_export readahead=0
    touch closing
    reads_right 0 "$PAGE" &
    await grep -q 'client sent NBD_CMD_DISC' server.log
    rm closing
    await_jobs $!
}
check a_server_that_shuts_down_is_told_goodbye

a_failure_to_connect_names_its_cause() {
    refused 1 'cannot connect: the socket does not exist' blkcache "$uri" mnt
    serve_with_tls 1M
    # Without LOGNAME, a login user id or a terminal, there is no login name.
    if ! setsid --wait env -u LOGNAME logname &>/dev/null; then
        refused 1 'cannot connect: the key needs a user name' \
            env -u LOGNAME blkcache "${uri/keyholder@/}" mnt
    fi
    end_server KILL
    refused 1 'cannot connect: no server listens there' blkcache "$uri" mnt
}
check a_failure_to_connect_names_its_cause

#!/usr/bin/env bash
# What a mount does while its NBD server is away or silent, and when it is back.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"

# In seconds. A server that is there must answer within it, also on a busy machine.
readonly TIMEOUT=2

# server_leaves killed|frozen
server_leaves() {
    if [[ $1 == frozen ]]; then
        freeze_server
    else
        end_server KILL
    fi
}

server_returns() {
    if [[ -n $server ]]; then
        kill -CONT "$server"
    else
        start_server
    fi
    await counter_is connection = connected
}

# times_out COMMAND...: it gets EIO, and not before its time. The margin is for the clocks.
times_out() {
    local start=${EPOCHREALTIME/./}
    fails_with 'input/output error' "$@"
    expect $(((${EPOCHREALTIME/./} - start) / 1000)) -ge $((TIMEOUT * 900))
}

# A cache of 64 pages, of which 32 may be dirty, starts full of clean ones. If the misses took
# their turns at waiting, they would take longer than await does.
hits_and_writes_go_on_and_the_rest_times_out() {
    local page jobs=()
    serve 4M
    mount_export "$LAZY,cache_size=256K,readahead=0,io_depth=2,timeout=$TIMEOUT"
    expect "$(counter connection)" = connected
    reads_right 0 $((128 * PAGE)) bs=4K
    server_leaves "$1"
    reads_right $((127 * PAGE)) "$PAGE"
    write_new $((200 * PAGE)) $((32 * PAGE)) bs=4K
    expect "$(counter dirty_pages)" = 32
    reads_right $((200 * PAGE)) $((32 * PAGE)) bs=4K

    times_out write_at mnt/disk $((300 * PAGE)) /dev/zero bs=4K count=1 &
    jobs+=($!)
    for page in {400..1000..15}; do
        times_out read_at mnt/disk $((page * PAGE)) "$PAGE" &
        jobs+=($!)
    done
    times_out blkcachectl flush mnt &
    await_jobs "${jobs[@]}" $!
    expect "$(counter connection)" = "$2"
    expect "$(counter dirty_pages)" = 32
    reads_right $((200 * PAGE)) $((32 * PAGE)) bs=4K

    server_returns
    sync_stores_everything
    cmp mnt/disk expected
    expect "$(counter reconnections)" = "$3"
}
check hits_and_writes_go_on_and_the_rest_times_out killed reconnecting 1
# A connection with an unanswered write is kept, or that write could land after a later one.
check hits_and_writes_go_on_and_the_rest_times_out frozen stalled 0

a_stuck_read_as_large_as_the_cache_leaves_room_for_writes() {
    serve 4M
    mount_export "$LAZY,cache_size=1M,timeout=$TIMEOUT"
    reads_right 0 $((2 * MIB))
    freeze_server
    times_out read_at mnt/disk $((3 * MIB)) "$MIB"
    write_new 0 $((16 * PAGE))
    server_returns
    sync_stores_everything
}
check a_stuck_read_as_large_as_the_cache_leaves_room_for_writes

a_silent_connection_without_writes_is_replaced() {
    local old
    serve 1M
    mount_export "readahead=0,timeout=$TIMEOUT"
    freeze_server
    old=$server
    start_server
    # The read's time ends with the connection's, so it may or may not succeed.
    read_at mnt/disk 0 "$PAGE" &>/dev/null || true
    await counter_is reconnections -eq 1
    cmp mnt/disk expected
    kill -KILL "$old"
}
check a_silent_connection_without_writes_is_replaced

a_request_late_in_an_outage_has_its_own_time() {
    local reader
    serve 1M
    mount_export "$LAZY,timeout=$TIMEOUT"
    write_new 0 "$PAGE"
    server_leaves killed
    times_out sync mnt/disk
    reads_right $((100 * PAGE)) "$PAGE" &
    reader=$!
    server_returns
    await_jobs "$reader"
    sync_stores_everything
}
check a_request_late_in_an_outage_has_its_own_time

a_zeroing_that_timed_out_spares_later_writes() {
    local writer
    serve 1M
    mount_export "$LAZY,timeout=$TIMEOUT"
    server_leaves "$1"
    times_out fallocate --punch-hole --offset 0 --length 64K mnt/disk
    write_new $((100 * PAGE)) "$PAGE"
    write_new 0 $((16 * PAGE)) &
    writer=$!
    server_returns
    await_jobs "$writer"
    sync_stores_everything
    cmp mnt/disk expected
}
check a_zeroing_that_timed_out_spares_later_writes killed
check a_zeroing_that_timed_out_spares_later_writes frozen

what_was_in_flight_is_sent_again() {
    local jobs=()
    serve 1M --filter=delay delay-read=3600 delay-write=3600 delay-zero=3600
    mount_export "$LAZY,readahead=0"
    write_new $((100 * PAGE)) "$PAGE"
    reads_right $((200 * PAGE)) "$PAGE" &
    jobs+=($!)
    blkcachectl flush mnt &
    jobs+=($!)
    zero_range 0 $((16 * PAGE)) &
    jobs+=($!)
    await requests_are ' (Read|Write|Zero) ' -eq 3
    end_server KILL
    start_nbdkit file backing
    await_jobs "${jobs[@]}"
    cmp backing expected
    expect "$(counter io_errors)" = 0
}
check what_was_in_flight_is_sent_again

# A server that is told to end waits for its clients, and answers their requests with ESHUTDOWN.
a_server_is_let_go_when_it_ends() {
    local reader
    serve 1M
    mount_export readahead=0
    kill -TERM "$server"
    cmp mnt/disk expected &
    reader=$!
    await exited "$server"
    start_server
    await_jobs "$reader"
    write_new 5000 100000
    sync_stores_everything
    expect "$(counter reconnections)" = 1
}
check a_server_is_let_go_when_it_ends

dirty_pages_are_written_unasked_after_each_restart() {
    local round
    use_tcp
    serve 1M
    mount_export "$LAZY,dirty_expire=1"
    for round in 1 2; do
        end_server KILL
        await counter_is connection = reconnecting
        write_new $((round * 10 * PAGE)) $((4 * PAGE))
        server_returns
        expect "$(counter reconnections)" = "$round"
    done
    await counter_is dirty_pages -eq 0
    cmp backing expected
}
check dirty_pages_are_written_unasked_after_each_restart

# a_changed_export_is_refused PATTERN SIZE [NBDKIT-ARGUMENT]...
a_changed_export_is_refused() {
    local syncer
    serve 1M
    mount_export "$LAZY"
    write_new 0 $((4 * PAGE))
    end_server KILL
    truncate -s "$2" stranger
    : >requests
    start_nbdkit file stranger "${@:3}"
    sync mnt/disk &
    syncer=$!
    await requests_are ' Connect ' -ge 2
    expect "$(counter connection)" = reconnecting
    expect "$(requests ' (Read|Write|Zero) ')" = 0
    expect "$(grep -Eci "$1" daemon.log)" = 1
    end_server KILL
    start_nbdkit file backing
    await_jobs "$syncer"
    cmp backing expected
    expect "$(counter reconnections)" = 1
}
check a_changed_export_is_refused size 512K
check a_changed_export_is_refused read-only 1M --readonly

#!/usr/bin/env bash
# A child that dies is started again, and none outlives its daemon.

# shellcheck source=tests/child/child.sh
source "$(dirname "$0")/child.sh"

descriptors() {
    find "/proc/$daemon/fd/" -mindepth 1 | wc -l
}

kills_under_load_lose_nothing() {
    local before writer signal
    use_server "$1" 8M
    mount_child cache_size=1M,timeout=2
    sync mnt/disk
    before=$(descriptors)
    random_file expected 8M
    until [[ -e enough ]]; do
        dd if=expected of=mnt/disk bs=64K conv=notrunc,fsync status=none
    done &
    writer=$!
    track $writer
    for signal in KILL TERM KILL; do
        await counter_is pages_written -gt $(($(counter pages_written) + 100))
        kill -$signal "$child"
        await has_new_child
    done
    touch enough
    await_jobs $writer
    cmp mnt/disk expected
    expect "$(descriptors)" = "$before"
    logged 'was ended by signal 9 .*starting it again'
    unmount_image
    disk_is_right
}
check kills_under_load_lose_nothing command
check kills_under_load_lose_nothing qcow2

# As at a shutdown, where every process is signalled at once.
a_signal_to_both_loses_nothing() {
    use_server "$1" 8M
    mount_child "$LAZY"
    write_new 0 $((8 * MIB))
    freeze "$daemon"
    kill "-$2" "$child"
    kill "$daemon"
    kill -CONT "$daemon"
    await_exit 0
    disk_is_right
}
check a_signal_to_both_loses_nothing command TERM
check a_signal_to_both_loses_nothing qcow2 TERM
check a_signal_to_both_loses_nothing qcow2 KILL

a_death_in_the_last_flush_loses_nothing() {
    use_server qcow2 8M
    mount_child "$LAZY"
    write_new 0 $((8 * MIB))
    freeze "$child"
    unmount mnt
    sleep 0.3 # for its writes to fill the socket
    kill -KILL "$child"
    await_exit 0
    disk_is_right
}
check a_death_in_the_last_flush_loses_nothing

ctrl_c_does_not_reach_it() {
    use_server command 1M
    start_daemon mnt setsid blkcache -f -o "$LAZY" "${image[@]}" mnt
    write_new 0 "$PAGE"
    freeze "$daemon"
    has_new_child
    expect "$(process_field "$child" 6)" = "$child" # its session
    kill -INT -- "-$daemon"
    kill -CONT "$daemon"
    await_exit 0
    disk_is_right
    ! logged 'lost the connection' || fail "the server was interrupted"
}
check ctrl_c_does_not_reach_it

it_has_ended_when_the_unmount_returns() {
    use_server "$1" 1M
    mount_child
    blkcachectl unmount mnt
    exited "$child"
    await_exit 0
    ! logged 'warn' || fail "it did not end by itself"
}
check it_has_ended_when_the_unmount_returns command
check it_has_ended_when_the_unmount_returns qcow2

# This one ignores SIGTERM, has a child of its own, and as root changes its user.
neither_it_nor_its_group_outlives_the_daemon() {
    local user=()
    ((EUID != 0)) || user=(--user nobody)
    script server <<<"trap '' TERM; sleep 100 3<&- & echo \$! >helper.pid
        exec nbdkit ${user[*]} memory 1M"
    image=('[' ./server ']')
    mount_child
    adopt helper.pid
    if [[ $1 == killed ]]; then
        freeze "$child"
        kill_daemon
    else
        unmount_image
    fi
    await exited "$child"
    await exited "$adopted"
}
check neither_it_nor_its_group_outlives_the_daemon killed
check neither_it_nor_its_group_outlives_the_daemon unmounted

one_that_cannot_start_is_tried_until_it_can() {
    use_server command 1M
    script server <<<'[[ ! -e broken ]] || { echo out of order; exit 3; }; exec nbdkit file backing'
    image=('[' ./server ']')
    mount_child "$LAZY"
    write_new 0 "$PAGE"
    touch broken
    kill -KILL "$child"
    await logged 'cannot reconnect: server exited with status 3'
    logged 'out of order'
    rm broken
    sync_stores_everything
}
check one_that_cannot_start_is_tried_until_it_can

a_disk_that_died_with_its_server_is_not_replaced_by_zeros() {
    image=('[' nbdkit memory 1M ']')
    mount_child timeout=1
    : >expected
    write_new 0 "$PAGE" conv=fsync
    kill -KILL "$child"
    await logged "contents have changed"
    fails_with 'Input/output' read_at mnt/disk $((8 * PAGE)) "$PAGE"
    unmount mnt
    await_exit 1
    logged 'data may be lost, because .* has come back with other contents'
}
check a_disk_that_died_with_its_server_is_not_replaced_by_zeros

one_that_is_only_stuck_is_left_alive() {
    image=('[' nbdkit memory 1M ']')
    mount_child timeout=1,readahead=0
    sync mnt/disk
    freeze "$child"
    fails_with 'Input/output' read_at mnt/disk 0 "$PAGE"
    await counter_is connection = reconnecting
    kill -CONT "$child"
    await counter_is connection = connected
    running "$child"
}
check one_that_is_only_stuck_is_left_alive

#!/usr/bin/env bash
# A server that fails for a while, or for one range.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/support/http.sh"

passing_faults_are_retried_at_mount_and_afterwards() {
    local rule offset=0
    serve 1M 'times=5 status=408' 'times=4 status=429' 'times=3 status=502' 'times=2 reset'
    mount_url
    expect "$(requests)" = 6
    for rule in status=408 status=429 status=500 'status=503 endless' reset 'spoil cut' \
        'spoil chunked cut' 'spoil header=Content-Length: cut'; do
        faults "times=2 $rule"
        reads_right $((offset += 8 * PAGE)) $((4 * PAGE)) || fail "with $rule"
        expect "$(requests "range=bytes=$offset-$((offset + 4 * PAGE - 1))")" = 3
    done
    expect "$(counter io_errors)" = 0
}
check passing_faults_are_retried_at_mount_and_afterwards

random_faults_spoil_nothing() {
    serve 6M
    mount_url readahead=128K,cache_size=2M
    faults 'chance=0.05 reset' 'chance=0.05 spoil cut' 'chance=0.05 status=500' \
        'chance=0.2 most=20000' 'chance=0.2 chunked'
    cmp mnt/disk expected
    expect "$(requests)" -gt "$(($(counter image_reads) + 1))"
}
check random_faults_spoil_nothing

# pause_before NUMBER: the milliseconds between that request and the one before it.
pause_before() {
    awk -v number="$1" '$1 == number { printf "%d\n", ($3 - last) * 1000 + 1 } { last = $3 }' web.requests
}

# A slow machine can only make these pauses longer.
retry_after_is_obeyed_in_seconds_and_as_a_date() {
    serve 1M 'times=1 status=429 header=Retry-After:1'
    mount_url
    expect "$(pause_before 2)" -ge 1000
    faults "times=1 status=503 'header=Date:Thu, 01 Jan 2015 00:00:00 GMT' \
        'header=Retry-After:Thu, 01 Jan 2015 00:00:01 GMT'"
    reads_right 0 "$PAGE"
    expect "$(pause_before 4)" -ge 1000
}
check retry_after_is_obeyed_in_seconds_and_as_a_date

a_mount_gives_up_after_the_timeout_and_backs_off_until_then() {
    serve 1M status=500
    mount_is_refused 'HTTP 500: .*gave up after 1 s, which timeout sets' timeout=1
    expect "$(requests)" -le 12
}
check a_mount_gives_up_after_the_timeout_and_backs_off_until_then

stalled_transfers_are_abandoned_and_retried() {
    serve 1M 'times=1 hang'
    mount_url timeout=3
    faults 'times=1 spoil stall'
    reads_right 0 $((16 * PAGE))
    expect "$(requests range=bytes=0-65535)" -ge 2
}
check stalled_transfers_are_abandoned_and_retried

connections_that_died_while_idle_cost_one_stall() {
    serve 1M
    mount_url timeout=6
    faults gather=4
    read_scattered 4 "$PAGE"
    faults 'older=4 hang'
    reads_right $((99 * PAGE)) "$PAGE"
    read_scattered 16 "$PAGE"
    expect "$(requests '^[0-9]+ [1-4] ')" = 6
}
check connections_that_died_while_idle_cost_one_stall

a_range_that_hangs_does_not_hold_up_others() {
    local reader
    serve 1M
    mount_url timeout=600
    faults 'at=0 hang' 'at=0 times=1 status=500'
    reads_right 0 "$PAGE" &
    reader=$!
    await requests_are range=bytes=0-4095 = 2
    reads_right $((8 * PAGE)) "$PAGE" &
    await counter_is pages_read = 1
    wait $!
    stop_web
    faults
    start_web web --port "$web_port"
    wait "$reader"
}
check a_range_that_hangs_does_not_hold_up_others

# RULE STATE
in_an_outage_hits_go_on_and_misses_wait_then_give_up() {
    local before
    serve 1M
    mount_url timeout=1
    reads_right 0 "$PAGE"
    faults "$1"
    read_fails $((8 * PAGE)) $((64 * PAGE))
    await counter_is connection = "$2"
    reads_right 0 "$PAGE"
    expect "$(logged 'still trying')" = 1
    expect "$(requests range=bytes=32768-)" -le 2
    faults
    await counter_is pages_read = 65 # the task was kept
    before=$(requests)
    reads_right $((8 * PAGE)) $((64 * PAGE))
    expect "$(requests)" = "$before"
    expect "$(counter connection) $(counter reconnections)" = 'connected 1'
    expect "$(logged 'answers again')" = 1
}
check in_an_outage_hits_go_on_and_misses_wait_then_give_up status=503 reconnecting
check in_an_outage_hits_go_on_and_misses_wait_then_give_up hang stalled

a_range_that_keeps_failing_neither_hangs_nor_holds_up_others() {
    local reader page=1
    serve 8M "at=$((2000 * PAGE)) status=500"
    mount_url timeout=1
    read_fails $((2000 * PAGE)) &
    reader=$!
    # The progress of these keeps the reader from giving up by itself.
    while running "$reader"; do
        reads_right $((page++ * PAGE)) "$PAGE"
        ((page < 1000)) || fail "the reader hangs"
        sleep 0.03
    done
    wait "$reader"
    await grep -q "at offset $((2000 * PAGE)): HTTP 500" daemon.log
    expect "$(counter reconnections)" = 0
}
check a_range_that_keeps_failing_neither_hangs_nor_holds_up_others

a_lone_range_that_fails_is_no_outage() {
    serve 1M
    mount_url
    faults "at=0 status=500"
    reads_right 0 "$PAGE" &
    await requests_are range=bytes=0-4095 -ge 4
    reads_right $((8 * PAGE)) "$PAGE"
    expect "$(counter connection)" = connected
    faults
    wait $!
    expect "$(counter reconnections)" = 0
}
check a_lone_range_that_fails_is_no_outage

an_unmount_does_not_wait_for_a_request_that_hangs() {
    serve 1M
    mount_url timeout=1
    faults hang
    read_fails 0
    blkcachectl unmount mnt
    await_exit 0
}
check an_unmount_does_not_wait_for_a_request_that_hangs

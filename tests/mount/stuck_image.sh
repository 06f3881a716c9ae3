#!/usr/bin/env bash
# What goes on while the image does not answer.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

readers=()

# Starts a reader for each page, which checks what it gets.
start_readers() {
    local page
    for page; do
        reads_right $((page * PAGE)) "$PAGE" &
        readers+=($!)
    done
}

await_readers() {
    local reader
    for reader in "${readers[@]}"; do
        wait "$reader"
    done
}

hits_are_answered_while_misses_are_stuck() {
    local reader
    nbd_image 4M
    mount_image "io_engine=$1,readahead=0,$LAZY"
    reads_right 0 $((4 * PAGE))
    freeze_server
    start_readers {100..400..20}
    await counter_is misses -eq 20
    write_new 100 "$PAGE"
    reads_right 0 $((4 * PAGE))
    for reader in "${readers[@]}"; do
        running "$reader"
    done
    kill -CONT "$server"
    await_readers
}

hits_are_answered_while_a_sync_is_stuck() {
    local syncer
    nbd_image 1M --filter=log --filter=delay logfile="$PWD/requests" delay-write=3600
    mount_image "io_engine=$1,$LAZY"
    reads_right $((100 * PAGE)) "$PAGE"
    write_new 0 "$PAGE"
    spawn blkcachectl flush mnt 2>/dev/null
    syncer=$!
    await grep -q ' Write ' requests
    reads_right $((100 * PAGE)) "$PAGE"
    reads_right 0 "$PAGE"
    running "$syncer"
    kill -KILL "$client"
    kill_daemon
}

accesses_are() {
    (($(counter hits) + $(counter misses) == $1))
}

misses_of_one_page_share_one_read() {
    nbd_image 1M
    mount_image "io_engine=$1,readahead=0"
    freeze_server
    start_readers 7 7 7 7 7 7
    await accesses_are 6
    kill -CONT "$server"
    await_readers
    expect "$(counter image_reads)" = 1
}

reads_held() {
    (($(wc -l <held) == $1))
}

# While the file "held" exists, the server adds a line to it for each read, and does not answer.
misses_overlap_up_to_io_depth() {
    # shellcheck disable=SC2016 # nbdkit's shell expands these
    NBD_CONNECTIONS=10 serve_image 1M eval thread_model='echo parallel' can_multi_conn=true \
        get_size='stat -c %s backing' pread='
        [ ! -e held ] || echo "$4" >>held
        while [ -e held ]; do sleep 0.05; done
        dd if=backing skip="$4" count="$3" iflag=skip_bytes,count_bytes status=none'
    mount_image "ro,io_engine=$1,io_depth=$2,readahead=0"
    touch held
    start_readers {10..80..10}
    await counter_is misses -eq 8
    await reads_held "$3"
    expect "$(counter pages_read)" = 0
    reads_held "$3"
    rm held
    await_readers
}

for engine in "${engines[@]}"; do
    check hits_are_answered_while_misses_are_stuck "$engine"
    check hits_are_answered_while_a_sync_is_stuck "$engine"
    check misses_of_one_page_share_one_read "$engine"
    check misses_overlap_up_to_io_depth "$engine" 3 3
    check misses_overlap_up_to_io_depth "$engine" 64 8
done

#!/usr/bin/env bash
# Read-ahead, judged by the counters.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

# Prints the numbers from FIRST to LAST in steps of STEP, in an order that is the same each time.
scattered() {
    seq "$@" | awk '{ print ($1 * $1 * 7919 + $1 * 104729) % 1000003, $1 }' |
        sort -n | cut -d' ' -f2
}

a_sequential_reader_is_served_ahead() {
    random_image 8M
    mount_image "cache_size=16M,policy=$1"
    reads_right 0 $((8 * MIB)) bs=4K
    expect "$(counter readahead_hits)" -ge 1900
    expect "$(counter image_reads)" -le 128
    expect "$(counter pages_read)" = 2048
}
for policy in "${policies[@]}"; do
    check a_sequential_reader_is_served_ahead "$policy"
done

interleaved_streams_are_each_served_ahead() {
    mount_image size=256M,cache_size=64M
    paste -d '\n' <(seq 0 511) <(seq 10000 10511) <(seq 20000 20511) <(seq 30000 30511) |
        each_page read
    expect "$(counter readahead_hits)" -ge 1900
    expect "$(counter image_reads)" -le 256
}
check interleaved_streams_are_each_served_ahead

random_reads_start_no_read_ahead() {
    mount_image size=1G
    scattered 100 257 260000 | each_page read
    expect "$(counter misses)" -ge 1000
    expect "$(counter readahead_pages)" = 0
    expect "$(counter pages_read)" = "$(counter misses)"
}
check random_reads_start_no_read_ahead

readahead_0_turns_it_off() {
    random_image 1M
    mount_image readahead=0
    reads_right 0 "$MIB" bs=4K
    expect "$(counter readahead_pages) $(counter image_reads)" = '0 256'
}
check readahead_0_turns_it_off

readahead_limits_the_window() {
    mount_image size=64M,readahead=64K
    seq 0 1023 | each_page read
    expect "$(counter readahead_hits)" -ge 900
    # One window being read, and the next on its way.
    expect "$(counter resident_pages)" -le $((1024 + 2 * 16))
}
check readahead_limits_the_window

a_small_cache_does_not_evict_its_own_read_ahead() {
    random_image 4M
    mount_image "cache_size=256K,policy=$1"
    reads_right 0 $((4 * MIB)) bs=4K
    expect "$(counter readahead_hits)" -ge 1000
    expect "$(counter pages_read)" = 1024
}
for policy in "${policies[@]}"; do
    check a_small_cache_does_not_evict_its_own_read_ahead "$policy"
done

read_hot_set_in_order() {
    read_at mnt/disk 0 $((8 * MIB)) bs=64K >/dev/null
}

read_hot_set_at_random() {
    scattered 0 2047 | each_page read
}

# a_hot_set_survives_a_long_scan HOW-TO-READ-IT [REQUEST-SIZE [MIB]]
a_hot_set_survives_a_long_scan() {
    local mib=${3:-128} least=16384 before
    ! sanitized || mib=20 least=4096
    mount_image size=256M,cache_size=16M
    "$1"
    "$1"
    "$1"
    read_at mnt/disk $((128 * MIB)) $((mib * MIB)) "bs=${2:-64K}" >/dev/null
    expect "$(counter readahead_pages)" -ge "$least"
    before=$(($(counter misses) + $(counter readahead_hits)))
    read_hot_set_at_random
    expect $(($(counter misses) + $(counter readahead_hits) - before)) -le 20
}
check a_hot_set_survives_a_long_scan read_hot_set_in_order
check a_hot_set_survives_a_long_scan read_hot_set_at_random
check a_hot_set_survives_a_long_scan read_hot_set_at_random 512 65
check a_hot_set_survives_a_long_scan read_hot_set_in_order 4K
check a_hot_set_survives_a_long_scan read_hot_set_at_random 1M

#!/usr/bin/env bash
# A server that is far away, judged by the counters.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"
# shellcheck source=tests/mount/support/control.sh
source "$(dirname "$0")/support/control.sh"
require jq

# mount_far SIZE DELAY [OPTIONS]: what a mount guesses follows the delay times the rate. A case that
# judges it needs so long a delay that the product is large on a slow and busy machine too.
mount_far() {
    serve "$1" --threads 64 --filter=delay rdelay="$2" wdelay="$2"
    mount_export "${3:-}"
}

shuffled() {
    seq --format "%6g ${BLKCACHE_SEED:-1}" 9999 >random-source
    seq "$@" | shuf --random-source=random-source
}

the_window_follows_the_link_unless_it_is_given() {
    mount_far 64M 200ms
    stats_satisfy '.readahead_auto == 1 and .readahead_window_bytes == 2097152'
    reads_right 0 $((64 * MIB))
    stats_satisfy '.image_delay_seconds >= 0.2 and .image_read_rate > 0 and .pages_read == 16384 and
        .readahead_window_bytes > 2097152 and .readahead == .readahead_window_bytes'
    blkcachectl stats mnt >text
    has_line text 'image link +[0-9.]+ms delay, up to .*/s in and .*/s out'
    has_line text 'guesses +.* ahead of a stream, 0B around a miss, 100.0% used'
    has_line text '.*readahead +auto.*'
    blkcachectl set mnt readahead=64K
    stats_satisfy '.readahead_auto == 0 and .readahead == 65536 and .readahead_window_bytes == 65536'
    blkcachectl set mnt readahead=auto
    stats_satisfy '.readahead_auto == 1'
}
check the_window_follows_the_link_unless_it_is_given

# strided_reads_are_served_ahead FIRST STEP LAST
strided_reads_are_served_ahead() {
    mount_far 32M 10ms
    seq "$@" | each_page read
    stats_satisfy '.misses <= 8 and .pages_read == 512'
    cmp mnt/disk expected
}
check strided_reads_are_served_ahead 0 16 8191
check strided_reads_are_served_ahead 8176 -16 0
check strided_reads_are_served_ahead 511 -1 0

# misses_close_together DELAY OPTIONS CONDITION
misses_close_together() {
    mount_far 16M "$1" "$2"
    shuffled 1024 8 2047 | each_page read
    stats_satisfy "$3"
    reads_right 0 $((16 * MIB))
}
check misses_close_together 100ms readahead=auto '.misses < 24'
check misses_close_together 10ms readahead=0 '.misses == 128 and .pages_read == 128'
check misses_close_together 10ms readahead=128K '.fetch_around_bytes <= 131072 and .misses >= 32'

scattered_frames_get_the_right_bytes() {
    mount_far 32M 10ms cache_size=16M
    blkcachectl warm mnt
    shuffled 0 4095 | each_page read
    cmp mnt/disk expected
    write_new $((8 * MIB)) $((24 * MIB))
    sync_stores_everything
}
check scattered_frames_get_the_right_bytes

a_write_of_part_of_a_page_does_not_wait_for_the_server() {
    serve 1M
    mount_export "$LAZY"
    freeze "$server"
    write_new 1000 512
    expect "$(counter dirty_pages)" = 1
    kill -CONT "$server"
    sync_stores_everything
}
check a_write_of_part_of_a_page_does_not_wait_for_the_server

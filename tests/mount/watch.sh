#!/usr/bin/env bash
# Watching a mount: the summary, latencies, resets, rates and metrics.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
# shellcheck source=tests/mount/support/control.sh
source "$support/control.sh"
require jq
PATH=$PATH:$support/../../../build/tools

# 37 pages miss in one read, 23 of them hit in another, and 16 are overwritten.
use_the_file() {
    reads_right 0 $((37 * PAGE))
    reads_right 0 $((23 * PAGE))
    write_new 0 $((16 * PAGE))
}

mount_and_use() {
    random_image 1M
    mount_image "cache_size=256K,dirty_ratio=100,readahead=0,$LAZY"
    use_the_file
}

the_summary_tells_the_state_at_a_glance() {
    mount_and_use
    blkcachectl stats mnt >text
    has_line text 'cache +256K, 57.8% full, 25.0% dirty \(64K\)'
    has_line text 'hit ratio +51.3% in the [0-9.]+m?s since mounting'
    has_line text 'file traffic +240K in 2 reads, 64K in 1 write'
    has_line text 'image traffic +148K in [0-9] reads?, 0B in 0 writes'
    has_line text 'I/O errors +0'
    has_line text 'of a hit +2( +[0-9.]+[num]?s){6}'
    has_line text 'of a miss +1( +[0-9.]+[num]?s){6}'
    expect -z "$(sed -n /^connection/p text)"
    expect "$(wc -l <text)" -le 24
    expect "$(sed 1d text | wc -L)" -le 80
    stats_satisfy '.connection == "local" and .reconnections == 0'
}
check the_summary_tells_the_state_at_a_glance

misses_take_as_long_as_the_image_and_hits_are_kept_apart() {
    nbd_image 1M --filter=delay rdelay=20ms
    mount_image readahead=0
    { seq 0 2 8 && seq 0 2 8 && seq 0 2 8; } | each_page read
    stats_satisfy '.miss_latency_seconds | .count == 5 and .sum >= 0.1 and .p50 >= 0.0187 and
        .p50 <= .p90 and .p90 <= .p99 and .p99 <= .p999 and .p999 <= .max and .max <= 1.07 * .sum'
    stats_satisfy '.hit_latency_seconds | .count == 10 and .p50 > 0 and .max <= 1.07 * .sum'
}
check misses_take_as_long_as_the_image_and_hits_are_kept_apart

errors_are_pointed_out() {
    faulty_image 1M EIO
    mount_image
    touch fail-reads
    fails_with 'input/output error' read_at mnt/disk 0 "$PAGE"
    blkcachectl stats mnt >text
    has_line text 'I/O errors +[1-9][0-9]*; see .* log'
    stats_satisfy '.file_reads == 1 and .file_read_bytes == 0 and .miss_latency_seconds.count == 1'
}
check errors_are_pointed_out

a_reset_prints_the_counts_and_starts_them_again() {
    mount_and_use
    blkcachectl stats --json mnt >before
    blkcachectl stats --json --reset mnt | cmp - before
    stats_satisfy '[.hits, .misses, .pages_read, .image_reads, .file_reads, .file_written_bytes,
        .sampled_accesses, .hit_latency_seconds[], .miss_latency_seconds[],
        .miss_ratio_curve[].miss_ratio] | all(. == 0)'
    stats_satisfy ".resident_pages == 37 and .dirty_pages == 16 and .frames == 64 and
        .dirty_ratio == 100 and .counted_since > $(jq .counted_since before)"
    reads_right 0 $((40 * PAGE))
    blkcachectl stats --reset mnt >text
    has_line text 'hit ratio +92.5% in the .* since the reset'
    stats_satisfy '.hits == 0'
}
check a_reset_prints_the_counts_and_starts_them_again

resets_under_load_count_each_request_once() {
    mount_image size=16M,cache_size=1M
    spawn dd if=mnt/disk of=/dev/null bs=4K status=none
    local reader=$!
    while running "$reader"; do
        blkcachectl stats --json --reset mnt >>one &
        blkcachectl stats --json --reset mnt >>other
        wait $!
    done
    blkcachectl stats --json mnt >last
    satisfies <(jq --slurp . one other last) '(map(.hits + .misses) | add) == 4096 and
        (map(.file_read_bytes) | add) == 16777216 and (map(.file_reads) | add) ==
        (map(.hit_latency_seconds.count + .miss_latency_seconds.count) | add)'
}
check resets_under_load_count_each_request_once

# start_watching OPTION...: the output goes to "lines", and the process is $watcher.
start_watching() {
    spawn blkcachectl stats "$@" >lines 2>complaints
    watcher=$!
    await test -s lines
}

watching_ends_cleanly() {
    await exited "$watcher"
    wait "$watcher"
    expect ! -s complaints
}

# A sample may meet the unmount, and make the mount busy for that moment.
unmount_under_the_watcher() {
    await unmount mnt 2>/dev/null
    await_exit 0
    watching_ends_cleanly
}

each_period_gets_a_line_of_rates() {
    mount_and_use
    start_watching --interval 0.05 mnt
    await_more_lines lines
    reads_right $((64 * PAGE)) $((64 * PAGE))
    await_more_lines lines
    unmount_under_the_watcher
    has_line <(head -n 1 lines) ' *r/s +w/s +MiB/s +hit% .* full% +dirty% +errors'
    has_line <(sed -n 2p lines) '( +[0-9.]+){3} +51.3( +[0-9.]+[num]?s){2} .* 57.8 +25.0 +0'
    has_line <(sed -n 3p lines) '( +0.0){3}( +-){3}( +0.0){2} +57.8 +25.0 +0'
    expect "$(grep -c r/s lines) $(wc -L <lines)" = '1 79'
    # One read of a quarter of a MiB ties the two rates together, however long its period was.
    expect "$(awk 'NR > 2 && $1 > 0 { print ($1 / 4 - $3) ^ 2 < 0.01 }' lines)" = 1
}
check each_period_gets_a_line_of_rates

periods_add_up_in_spite_of_resets() {
    mount_and_use
    start_watching --interval .02 --json --reset mnt
    await_more_lines lines
    expect "$(counter hits)" = 0
    for _ in 1 2 3; do
        use_the_file
        blkcachectl stats --reset mnt >/dev/null
    done
    await_more_lines lines
    unmount_under_the_watcher
    satisfies <(jq --raw-input fromjson lines | jq --slurp .) '.[0].misses == 37 and
        (map(.hits) | add) == 39 + 3 * 76 and (map(.misses) | add) == 37 and
        (map(.hit_latency_seconds.count) | add) >= 8 and (map(.file_reads) | add) == 8 and
        all(.period_seconds > 0 and .resident_pages == 37)'
}
check periods_add_up_in_spite_of_resets

a_watcher_neither_holds_the_mount_nor_outlasts_it() {
    truncate -s 1M image
    touch file
    start_daemon "$1" blkcache -f image "$1"
    start_watching --interval 1000 "$1"
    "${@:2}" "$1"
    await_exit 0
    watching_ends_cleanly
}
check a_watcher_neither_holds_the_mount_nor_outlasts_it mnt unmount
check a_watcher_neither_holds_the_mount_nor_outlasts_it file blkcachectl unmount

a_watcher_reports_the_daemons_death() {
    mount_image size=1M
    start_watching --interval 0.02 mnt
    kill_daemon
    status=0
    wait "$watcher" || status=$?
    expect "$status" = 1
    has_line complaints '.*daemon has died.*'
}
check a_watcher_reports_the_daemons_death

start_server() {
    rm -f socket server.pid
    spawn nbdkit --foreground --log=null --unix socket --pidfile server.pid file image
    server=$!
    disown "$server"
    await test -s server.pid
}

every_output_follows_the_connection() {
    require nbdkit
    grep -q '^#define HAVE_LIBNBD' "$BLKCACHE_BUILD/config.h" || skip "this build has no libnbd"
    truncate -s 1M image
    start_server
    start_daemon mnt blkcache -f "nbd+unix:///?socket=$PWD/socket" mnt
    stats_satisfy '.connection == "connected" and .reconnections == 0 and .io_engine == "nbd"'
    start_watching --interval 0.02 mnt
    kill -KILL "$server"
    await grep -q ' reconnecting$' lines
    has_line <(blkcachectl stats mnt) 'connection +reconnecting, 0 reconnections'
    start_server
    await counter_is connection = connected
    has_line <(blkcachectl stats mnt) 'connection +connected, 1 reconnection'
    blkcachectl stats --prometheus --reset mnt >metrics
    has_line metrics 'blkcache_reconnections_total\{.*\} 1'
    has_line metrics 'blkcache_connection\{.*,connection="connected"\} 1'
    stats_satisfy '.connection == "connected" and .reconnections == 0'
    unmount_under_the_watcher
    has_line lines '.* errors connection'
}
check every_output_follows_the_connection

wrong_usage_is_refused() {
    mount_image size=1M
    for interval in 0 0.001 -1 1s '' 99999999999999999999; do
        refused 2 'interval.*seconds' blkcachectl stats --interval "$interval" mnt
    done
    refused 2 'needs a value' blkcachectl stats mnt --interval
    refused 2 'not both' blkcachectl stats --json --prometheus mnt
    refused 1 'no space' bash -c 'blkcachectl stats --interval 0.01 mnt >/dev/full'
}
check wrong_usage_is_refused

the_metrics_are_the_json_under_other_names() {
    mount_and_use
    blkcachectl stats --prometheus mnt >metrics
    sed -E 's/\{image="[^"]*",mountpoint="[^"]*",?/{/; s/\{\}//' metrics >bare
    has_line bare 'blkcache_hits_total 39'
    has_line bare '# TYPE blkcache_hits_total counter'
    has_line bare 'blkcache_dirty_pages 16'
    has_line bare '# TYPE blkcache_dirty_pages gauge'
    has_line bare 'blkcache_policy\{policy="adaptive"\} 1'
    has_line bare 'blkcache_miss_latency_seconds_bucket\{le="0.000000256"\} 0'
    has_line bare 'blkcache_miss_latency_seconds_bucket\{le="68.719476736"\} 1'
    has_line bare 'blkcache_miss_ratio_curve\{cache_bytes="262144"\} 0\.[0-9]+'
    blkcachectl stats --json mnt >json
    diff <(jq -r 'keys[]' json) <(sed -En 's/^# TYPE blkcache_(\w+) .*/\1/p' bare |
        sed 's/_total$//' | sort)
    sed -En 's/^blkcache_(\w+) (.*)/{"\1": \2}/p' bare | sed 's/_total"/"/' | jq --slurp add >numbers
    satisfies <(jq --slurp . json numbers) \
        '.[0] == .[0] + (.[1] | with_entries(select(.key | test("latency|^image$") | not)))'

    start_watching --prometheus --interval 0.02 mnt
    await_more_lines lines $((2 * $(wc -l <metrics)))
    unmount_under_the_watcher
    cmp <(cat metrics <(echo) metrics) <(head -n $((2 * $(wc -l <metrics) + 1)) lines)
}
check the_metrics_are_the_json_under_other_names

promtool_accepts_the_metrics_whatever_the_names() {
    local name=$'a "b" \\ \\n \n \r \t {c="d"}, # \xff\xc3 \xc3\xa9'
    local escaped=$'a \\"b\\" \\\\ \\\\n \\n \r \t {c=\\"d\\"}, # \xef\xbf\xbd\xef\xbf\xbd \xc3\xa9'
    require promtool
    mkdir "$name.d"
    start_daemon "$name.d" blkcache -f -o size=1M "$name" "$name.d"
    cat "$name.d/disk" >/dev/null
    blkcachectl stats --prometheus "$name.d" >metrics
    promtool check metrics <./metrics
    grep -qxF "blkcache_image{image=\"$PWD/$escaped\",mountpoint=\"$PWD/$escaped.d\"} 1" metrics
    blkcachectl unmount "$name.d"
    await_exit 0
}
check promtool_accepts_the_metrics_whatever_the_names

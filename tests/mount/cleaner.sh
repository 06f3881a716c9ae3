#!/usr/bin/env bash
# The cleaner and dirty_ratio, judged by the counters.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

# A quarter of the 1,024 frames may be dirty.
readonly OPTIONS=cache_size=4M,dirty_ratio=25,$LAZY LIMIT=256

cleaning_starts_at_half_of_dirty_ratio() {
    random_image 4M
    mount_image "$OPTIONS"
    write_new 0 $((120 * PAGE))
    expect "$(counter dirty_pages) $(counter pages_written)" = '120 0'
    write_new $((120 * PAGE)) $((80 * PAGE))
    await counter_is dirty_pages -le $((LIMIT / 2))
    expect "$(counter evictions)" = 0
}
check cleaning_starts_at_half_of_dirty_ratio

writers_wait_at_dirty_ratio() {
    local writer
    nbd_image 16M
    mount_image "$OPTIONS"
    freeze_server
    write_new 0 $((16 * MIB)) bs="$1" &
    writer=$!
    await counter_is dirty_pages -ge $((LIMIT / 2))
    for _ in {1..10}; do
        expect "$(counter dirty_pages)" -le "$LIMIT"
    done
    running "$writer"
    kill -CONT "$server"
    while running "$writer"; do
        expect "$(counter dirty_pages)" -le "$LIMIT"
    done
    wait "$writer"
    unmount_image
    cmp backing expected
}
check writers_wait_at_dirty_ratio 4K
check writers_wait_at_dirty_ratio 1M

small_sequential_writes_are_merged() {
    random_image 16M
    mount_image "$OPTIONS,policy=$1"
    write_new 0 $((16 * MIB)) bs=4K
    expect "$(counter pages_written)" -ge $((4096 - LIMIT))
    expect "$(counter image_writes)" -le $((4096 / 16))
    unmount_image
    cmp image expected
}
for policy in "${policies[@]}"; do
    check small_sequential_writes_are_merged "$policy"
done

a_flush_sorts_and_merges_scattered_writes() {
    local step
    mount_image "size=4M,$LAZY"
    # 167 is odd, so this comes to each page once.
    for ((step = 0; step < 256; step++)); do
        echo $((step * 167 % 256))
    done | each_page write
    expect "$(counter dirty_pages)" = 256
    blkcachectl flush mnt
    expect "$(counter pages_written)" = 256
    expect "$(counter image_writes)" -le 8
}
check a_flush_sorts_and_merges_scattered_writes

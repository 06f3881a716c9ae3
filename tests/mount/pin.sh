#!/usr/bin/env bash
# blkcachectl pin and unpin.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
# shellcheck source=tests/mount/support/cache_file.sh
source "$support/cache_file.sh"

a_pinned_range_stays_in_the_smallest_cache() {
    random_image 2M
    mount_image "cache_size=64K,$1"
    silently blkcachectl pin mnt/disk $((MIB + 1)) $((7 * PAGE))
    stats_satisfy '.pinned_pages == 8 and .pages_read == 8 and .hits + .misses == 0'
    [[ $1 == ro ]] || write_new $((MIB / 2 + 1)) "$MIB"
    cmp mnt/disk expected
    blkcachectl warm mnt
    cached "$MIB" $((8 * PAGE))
    blkcachectl flush mnt
    [[ $1 == "$CACHED" ]] || cmp image expected
}
for options in "${policies[@]/#/policy=}" ro dirty_ratio=100 "$CACHED"; do
    check a_pinned_range_stays_in_the_smallest_cache "$options"
done

pins_are_a_set_of_pages() {
    random_image 1000001
    mount_image cache_size=2M
    silently blkcachectl pin mnt 0 40K
    silently blkcachectl pin mnt 20K 40K
    silently blkcachectl pin mnt 0 40K
    silently blkcachectl pin mnt 500K 0
    expect "$(counter pinned_pages)" = 15
    silently blkcachectl unpin mnt 4095 2
    silently blkcachectl unpin mnt 56K 1T
    expect "$(counter pinned_pages)" = 12
    silently blkcachectl pin mnt
    blkcachectl stats --reset mnt >text
    has_line text 'pinned +980K, 47.9% of the cache'
    blkcachectl stats --prometheus mnt >metrics
    has_line metrics '# TYPE blkcache_pinned_pages gauge'
    has_line metrics 'blkcache_pinned_pages\{.*\} 245'
    silently blkcachectl unpin mnt
    stats_satisfy '.pinned_pages == 0 and .resident_pages == 245'
}
check pins_are_a_set_of_pages

more_than_half_is_refused() {
    random_image 4M
    mount_image cache_size=1M
    refused 1 'pinned nothing: .* 1024 pinned pages \(4M\).* 1M allows 128.*cache_size=8192K' \
        blkcachectl pin mnt
    blkcachectl pin mnt 0 512K
    refused 1 '129 pinned pages.*unpin something.*cache_size=1032K' blkcachectl pin mnt 1M 1
    refused 1 '128 pages \(512K\) are pinned.*cache_size=1024K; nothing has changed' \
        blkcachectl set mnt policy=lru cache_size=1020K
    refused 1 'cannot remount: 128 pages' blkcache -o remount,cache_size=512K image mnt
    stats_satisfy '.pinned_pages == 128 and .pages_read == 128 and .frames == 256 and
        .policy != "lru"'
    blkcachectl set mnt cache_size=1032K
    blkcachectl pin mnt 1M 1
}
check more_than_half_is_refused

pins_outlast_zeroing_and_retuning() {
    random_image 4M
    mount_image "cache_size=4M,$LAZY"
    reads_right "$MIB" $((3 * MIB))
    blkcachectl pin mnt 0 256K
    write_new 1000 100000
    for file in expected mnt/disk; do
        fallocate --punch-hole --offset 5000 --length 50000 "$file"
    done
    head -c "$MIB" /dev/zero | write_at expected $((200 * KIB)) /dev/stdin
    fallocate --zero-range --offset 200K --length 1M mnt/disk
    for change in cache_size=512K policy=clock cache_size=1M; do
        blkcachectl set mnt "$change"
        cmp mnt/disk expected
        cached 0 $((256 * KIB))
    done
    expect "$(counter pinned_pages)" = 64
    unmount_image
    cmp image expected
}
check pins_outlast_zeroing_and_retuning

pinned_pages_are_the_hottest_in_the_warm_file() {
    random_image 2M
    mount_image warm_file=warm,cache_size=1M
    blkcachectl pin mnt 0 64K
    reads_right "$MIB" "$MIB"
    reads_right "$MIB" "$MIB"
    unmount_image
    mount_image warm_file=warm,cache_size=64K,readahead=0
    await grep -q 'warm start: loaded' daemon.log
    cached 0 $((64 * KIB))
    expect "$(counter pinned_pages)" = 0
}
check pinned_pages_are_the_hottest_in_the_warm_file

# The 32 pages that a cache of 256K allows are all there to be pinned.
has_room_for_32() {
    blkcachectl pin mnt 512K 128K 2>/dev/null
}

a_read_error_pins_nothing() {
    faulty_image 1M EIO
    mount_image cache_size=256K,readahead=0
    reads_right 0 $((64 * KIB))
    touch fail-reads
    refused 1 'pinned nothing: cannot load .*input/output error' blkcachectl pin mnt 0 128K
    rm fail-reads
    has_room_for_32
}
check a_read_error_pins_nothing

an_interrupt_pins_nothing() {
    local pin
    nbd_image 1M
    mount_image cache_size=256K,readahead=0
    freeze_server
    spawn blkcachectl pin mnt 0 128K
    pin=$!
    await counter_is warmed_pages -gt 0
    kill -INT "$pin"
    await exited "$pin"
    kill -CONT "$server"
    await counter_is pages_read -gt 0
    await has_room_for_32
    expect "$(counter pinned_pages)" = 32
}
check an_interrupt_pins_nothing

a_mountpoint_that_is_a_file_can_be_pinned() {
    random_image 1M
    touch file
    start_daemon file blkcache -f image file
    blkcachectl pin file 0 8K
    expect "$(counter pinned_pages file)" = 2
    blkcachectl unmount file
    await_exit 0
}
check a_mountpoint_that_is_a_file_can_be_pinned

wrong_ranges_are_refused_by() {
    mount_image size=1M
    refused 2 "$1: give both OFFSET and LENGTH" blkcachectl "$1" mnt 0
    refused 2 'LENGTH "all" is not a size' blkcachectl "$1" mnt 0 all
    refused 2 'past the end.* 1048576 bytes' blkcachectl "$1" mnt 1M 1
    refused 2 'TARGET is missing' blkcachectl "$1"
}
check wrong_ranges_are_refused_by pin
check wrong_ranges_are_refused_by unpin

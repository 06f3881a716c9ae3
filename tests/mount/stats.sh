#!/usr/bin/env bash
# The statistics, and what they show about the requests that reach the image.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require jq

json_is_one_object_with_every_key() {
    random_image 1000001
    mount_image cache_size=1M,policy=clock
    blkcachectl stats --json mnt >json
    jq -e --slurp --arg image "$PWD/image" 'length == 1 and (.[0] |
        .image == $image and .image_bytes == 1000001 and .cache_bytes == 1048576 and
        .frames == 256 and .policy == "clock" and
        (.io_engine | IN("uring", "threads")) and (.image_io | IN("direct", "buffered")) and
        (.miss_ratio_curve | length >= 5 and all(.cache_bytes > 0 and .miss_ratio == 0)) and
        ([.resident_pages, .dirty_pages, .hits, .misses, .evictions, .pages_read, .pages_written,
          .image_reads, .image_writes, .readahead_pages, .readahead_hits, .io_errors,
          .writebacks, .image_syncs, .image_zeroes] | all(. == 0)))' json >/dev/null ||
        fail "unexpected statistics: $(<json)"
    blkcachectl stats --json mnt/disk | cmp - json
}
check json_is_one_object_with_every_key

text_shows_the_same_counts() {
    random_image 1M
    mount_image readahead=0,policy=clock
    reads_right 0 $((37 * PAGE))
    reads_right 0 $((23 * PAGE))
    blkcachectl stats mnt >text
    grep -Eqi '^ *misses\W+37\b' text
    grep -Eqi '^ *hits\W+23\b' text
    grep -Eqi '^ *policy\W+clock' text
}
check text_shows_the_same_counts

a_failure_to_print_is_reported() {
    mount_image size=1M
    refused 1 'no space' bash -c 'blkcachectl stats mnt >/dev/full'
}
check a_failure_to_print_is_reported

counters_follow_pages_through_the_cache() {
    random_image 1M
    mount_image "cache_size=256K,readahead=0,$LAZY"
    seq 0 99 | each_page read
    expect "$(counter misses) $(counter hits) $(counter pages_read)" = '100 0 100'
    expect "$(counter resident_pages) $(counter evictions)" = '64 36'
    write_new $((99 * PAGE)) 10
    expect "$(counter hits) $(counter dirty_pages) $(counter pages_written)" = '1 1 0'
    sync mnt/disk
    expect "$(counter dirty_pages) $(counter pages_written) $(counter image_writes)" = '0 1 1'
    expect "$(counter image_syncs) $(counter image_zeroes)" = '1 0'
    fallocate --punch-hole --offset 0 --length 1M mnt/disk
    expect "$(counter image_zeroes) $(counter resident_pages) $(counter io_errors)" = '1 0 0'
}
check counters_follow_pages_through_the_cache

a_whole_page_write_reads_nothing() {
    random_image 4M
    mount_image cache_size=1M
    write_new 0 $((2 * MIB))
    write_new $((3 * MIB)) "$PAGE"
    expect "$(counter image_reads)" = 0
    write_new $((2 * MIB + 100)) $((10 * PAGE))
    expect "$(counter pages_read)" = 2
    cmp mnt/disk expected
}
check a_whole_page_write_reads_nothing

a_large_read_becomes_few_image_reads() {
    random_image 4M
    mount_image "readahead=0,io_engine=$1"
    reads_right "$MIB" "$MIB"
    expect "$(counter pages_read)" = 256
    expect "$(counter image_reads)" -le 8
}
for engine in "${engines[@]}"; do
    check a_large_read_becomes_few_image_reads "$engine"
done

# At each size another sample is taken, and some hold more than their share of the pages.
no_larger_cache_is_advised_while_everything_fits() {
    mount_image "size=64M,cache_size=$1M,readahead=0,policy=lru"
    for _ in 1 2 3; do
        read_at mnt/disk 0 $(($1 * MIB)) >/dev/null
    done
    expect "$(counter evictions)" = 0
    blkcachectl stats mnt >text
    grep -Eq 'Doubling.* from ([0-9.]+%) to \1,' text || fail "$(tail -n 3 text)"
}
for mib in 3 8 12; do
    check no_larger_cache_is_advised_while_everything_fits "$mib"
done

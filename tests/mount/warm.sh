#!/usr/bin/env bash
# blkcachectl warm.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
# shellcheck source=tests/mount/support/control.sh
source "$support/control.sh"
require jq

a_range_is_loaded_and_nothing_else() {
    random_image 8M
    mount_image readahead=0
    silently blkcachectl warm mnt/disk 1M 2.5M
    stats_satisfy '.resident_pages == 640 and .warmed_pages == 640 and .pages_read == 640 and
        .image_reads <= 16 and .hits + .misses + .file_reads == 0'
    cached "$MIB" $((640 * PAGE))
    silently blkcachectl warm mnt 4095 2
    expect "$(counter pages_read)" = 642
    silently blkcachectl warm mnt 5000000 0
    silently blkcachectl warm mnt 1M 1M
    expect "$(counter pages_read)" = 642
}
check a_range_is_loaded_and_nothing_else

the_whole_file_is_the_default_and_the_limit() {
    random_image 1000001
    mount_image "readahead=0,$1"
    silently blkcachectl warm mnt 1000000 1T
    expect "$(counter resident_pages)" = 1
    silently blkcachectl warm mnt
    expect "$(counter resident_pages)" = 245
    cached 0 1000001
}
check the_whole_file_is_the_default_and_the_limit rw
check the_whole_file_is_the_default_and_the_limit ro

changes_in_the_cache_are_kept() {
    random_image 1M
    mount_image "$LAZY"
    write_new 5000 50000
    silently blkcachectl warm mnt
    cached 0 "$MIB"
}
check changes_in_the_cache_are_kept

only_the_first_cacheful_is_loaded() {
    random_image 8M
    mount_image "cache_size=2M,readahead=0,policy=$1"
    silently blkcachectl warm mnt $((MIB + 1)) 6M
    expect "$(counter pages_read)" = 512
    cached "$MIB" $((2 * MIB))
}

a_full_cache_makes_room() {
    random_image 8M
    mount_image "cache_size=2M,readahead=0,$LAZY,policy=$1"
    reads_right 0 $((2 * MIB))
    reads_right 0 $((2 * MIB))
    write_new 0 $((MIB / 4))
    silently blkcachectl warm mnt 4M 1.5M
    cached $((4 * MIB)) $((3 * MIB / 2))
    cmp mnt/disk expected
}

for policy in "${policies[@]}"; do
    check only_the_first_cacheful_is_loaded "$policy"
    check a_full_cache_makes_room "$policy"
done

a_failing_image_is_reported() {
    faulty_image 1M EIO
    mount_image
    touch fail-reads
    refused 1 'cannot load .* offset 0 .*input/output error' blkcachectl warm mnt
    await counter_is resident_pages -eq 0
    rm fail-reads
    silently blkcachectl warm mnt
    cached 0 "$MIB"
}
check a_failing_image_is_reported

wrong_ranges_are_refused() {
    mount_image size=1M
    refused 2 'both OFFSET and LENGTH' blkcachectl warm mnt 0
    refused 2 'both OFFSET and LENGTH' blkcachectl warm mnt 0 1 2
    refused 2 'OFFSET "start" is not a size' blkcachectl warm mnt start 1M
    refused 2 'LENGTH "-1" is not a size' blkcachectl warm -- mnt 0 -1
    refused 2 'LENGTH .* too large' blkcachectl warm mnt 0 99999999T
    refused 2 'past the end.* 1048576 bytes' blkcachectl warm mnt 1M 1
    refused 2 'TARGET is missing' blkcachectl warm
    expect "$(counter resident_pages)" = 0
}
check wrong_ranges_are_refused

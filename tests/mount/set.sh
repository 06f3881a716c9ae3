#!/usr/bin/env bash
# blkcachectl set.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
# shellcheck source=tests/mount/support/control.sh
source "$support/control.sh"
require jq

retune() {
    silently blkcachectl set mnt "$@"
}

settings() {
    blkcachectl stats --json mnt | jq -r '[.cache_bytes, .policy, .k, .write_mode, .dirty_ratio,
        .dirty_expire, .readahead, .spin, .log_level] | join(" ")'
}

the_statistics_show_each_new_value() {
    mount_image size=1M
    expect "$(settings)" = '268435456 adaptive 2 writeback 50 5 2097152 50 info'
    retune cache_size=1.5M policy=lru-k k=3 write_mode=writethrough dirty_ratio=10 \
        dirty_expire=0.25 readahead=64k spin=0,log_level=warn
    expect "$(settings)" = '1572864 lru-k 3 writethrough 10 0.25 65536 0 warn'
    retune k=4
    expect "$(settings)" = '1572864 lru-k 4 writethrough 10 0.25 65536 0 warn'
}
check the_statistics_show_each_new_value

one_wrong_value_changes_nothing() {
    local before wrong
    mount_image size=1M
    before=$(settings)
    for wrong in cache_size=1K cache_size=lots policy=opt k=65 write_mode=never dirty_ratio=0 \
        dirty_expire=-1 readahead=1T spin= log_level=loud io_depth=4 name=other colour=red ro; do
        refused 2 "${wrong%%=*}" blkcachectl set mnt cache_size=2M policy=arc "$wrong" spin=7
    done
    refused 2 'OPTION=VALUE' blkcachectl set mnt
    refused 2 'too long' blkcachectl set mnt policy=arc "k=$(printf %05000d 3)"
    expect "$(settings)" = "$before"
}
check one_wrong_value_changes_nothing

write_mode_takes_effect() {
    random_image 1M
    mount_image "$LAZY"
    retune write_mode=writethrough
    write_new 0 "$PAGE"
    cmp image expected
    retune write_mode=writeback
    write_new 0 "$PAGE"
    differ image expected
}
check write_mode_takes_effect

a_lower_limit_has_dirty_pages_written() {
    random_image 1M
    mount_image "cache_size=4M,$LAZY"
    write_new 0 $((200 * PAGE))
    expect "$(counter dirty_pages)" = 200
    retune "$1"
    await counter_is dirty_pages -le "$2"
}
check a_lower_limit_has_dirty_pages_written dirty_ratio=2 20
check a_lower_limit_has_dirty_pages_written dirty_expire=0.01 0

readahead_takes_effect() {
    local ahead
    mount_image size=4M,readahead=0
    retune readahead=256K
    seq 0 63 | each_page read
    ahead=$(counter readahead_pages)
    expect "$ahead" -gt 0
    retune readahead=0
    seq 512 575 | each_page read
    expect "$(counter readahead_pages)" = "$ahead"
}
check readahead_takes_effect

has_read_often() {
    (($(awk '$1 == "syscr:" { print $2 }' "/proc/$daemon/io") > 2000))
}

# Each poll is a read of the FUSE device.
spin_takes_effect() {
    mount_image size=1M,spin=0
    seq 0 99 | each_page read
    ! has_read_often || fail "it polls with spin=0"
    retune spin=1000000
    await has_read_often
}
check spin_takes_effect

log_level_takes_effect() {
    mount_image "size=1M,log_level=$1"
    retune "log_level=$2"
    : >daemon.log
    unmount_image
    test "${@:3}" daemon.log
}
check log_level_takes_effect error debug -s
check log_level_takes_effect debug error ! -s

# Whether page 0, which is used twice, outlasts as many pages as fit, which are used once.
the_policy_and_k_take_effect() {
    random_image 1M
    mount_image "cache_size=256K,readahead=0,$1"
    retune "$2"
    { echo 0 && seq 2 2 40 && echo 0 && seq 42 2 240; } | each_page read
    reads_right 0 "$PAGE"
    expect "$(counter hits)" = "$3"
}
check the_policy_and_k_take_effect policy=lru policy=lru-k 2
check the_policy_and_k_take_effect policy=lru-k policy=lru 1
check the_policy_and_k_take_effect policy=lru-k k=1 1

a_change_of_policy_keeps_the_pages() {
    random_image 1M
    mount_image "cache_size=1M,readahead=0,$LAZY"
    reads_right 0 "$MIB"
    write_new 0 $((10 * PAGE))
    for policy in "${policies[@]}" "${policies[0]}"; do
        retune "policy=$policy"
        cached 0 "$MIB"
    done
    stats_satisfy '.dirty_pages == 10 and .evictions == 0 and .pages_read == 256'
}
check a_change_of_policy_keeps_the_pages

# The hot pages were loaded last, and so lie in the memory that is given up.
shrinking_keeps_the_hot_pages_and_the_dirty_data() {
    random_image 4M
    mount_image "cache_size=4M,readahead=0,$LAZY,policy=$1"
    write_new "$MIB" $((200 * PAGE))
    reads_right 0 $((4 * MIB))
    for _ in 1 2 3; do
        seq 960 2 1022 | each_page read
    done
    retune cache_size=512K
    stats_satisfy '.frames == 128 and .resident_pages <= 128'
    blkcachectl stats --reset mnt >/dev/null
    seq 960 2 1022 | each_page read
    expect "$(counter hits) $(counter misses)" = '32 0'
    cmp mnt/disk expected
    unmount_image
    cmp image expected
}
for policy in "${policies[@]}"; do
    check shrinking_keeps_the_hot_pages_and_the_dirty_data "$policy"
done

a_shrink_that_cannot_write_fails_and_loses_nothing() {
    local before
    faulty_image 1M EIO
    mount_image "cache_size=4M,$LAZY"
    write_new 0 $((200 * PAGE))
    before=$(settings)
    touch fail-writes
    refused 1 'input/output error' blkcachectl set mnt cache_size=64K policy=arc spin=7
    expect "$(settings)" = "$before"
    cmp mnt/disk expected
    rm fail-writes
    retune cache_size=64K
    unmount_image
    cmp backing expected
}
check a_shrink_that_cannot_write_fails_and_loses_nothing

growing_keeps_the_pages_and_holds_more() {
    random_image 4M
    mount_image cache_size=256K,readahead=0
    reads_right 0 $((64 * PAGE))
    retune cache_size=4M
    cached 0 $((64 * PAGE))
    reads_right 0 $((4 * MIB))
    cached 0 $((4 * MIB))
    stats_satisfy '.evictions == 0 and .miss_ratio_curve[3].cache_bytes == 4194304'
}
check growing_keeps_the_pages_and_holds_more

#!/usr/bin/env bash
# The cache file's options, commands and statistics, and every way of unmounting.
# shellcheck disable=SC2119 # the helpers' options are optional

# shellcheck source=tests/mount/support/nbd.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/support/nbd.sh"
# shellcheck source=tests/mount/support/cache_file.sh
source "$(dirname "$0")/support/cache_file.sh"

last_line_is() {
    has_line <(tail -n 1 daemon.log) ".*$1.*"
}

# --- Options

wrong_options_are_usage_errors() {
    random_image $MIB
    refused 2 'cache_file_size=63M is out of range; use 64M' blkcache -o "$CACHED,cache_file_size=63M" \
        image mnt
    refused 2 'cache_file_size needs a cache_file' blkcache -o cache_file_size=64M image mnt
    refused 2 'ordered needs a cache_file' blkcache -o write_mode=ordered image mnt
    for value in forget forget: lose:12345678; do
        refused 2 "recover=$value is not" blkcache -o "recover=$value" image mnt
    done
    mount_image
    refused 2 'ordered needs a cache_file' blkcachectl set mnt write_mode=ordered
    refused 2 'ordered needs a cache_file' blkcache -o remount,write_mode=ordered image mnt
}
check wrong_options_are_usage_errors

no_output_goes_over_a_cache_file() {
    local option
    random_image $((2 * MIB))
    for option in log_file pid_file trace warm_file; do
        is_refused "cache_file|cache file" "$CACHED,$option=cache"
        expect ! -e cache
    done
    leave_changes
    ln cache link
    for option in log_file pid_file trace warm_file; do
        is_refused "$option=link is .*cache.file" "$CACHED,$option=link"
    done
    for option in log_file trace; do
        refused 1 "$option=cache is a cache file" blkcache -o "size=1M,$option=cache" other mnt
    done
    refused 1 'cache is a cache file' blkcachectl replay --svg cache - <<<0
    refused 1 'exists' blkcachectl replay --cache-size 4K --policy lru --image cache - <<<0
    mount_cached
    cmp mnt/disk expected
}
check no_output_goes_over_a_cache_file

the_mode_changes_while_mounted() {
    random_image $((2 * MIB))
    mount_cached
    blkcache -o "$CACHED,$KEPT" image mnt
    blkcache -o "remount,$CACHED,write_mode=ordered" image mnt
    refused 2 'cache_file cannot change' blkcache -o remount,cache_file=other image mnt
    expect "$(counter write_mode)" = ordered
    write_new 0 $((64 * KIB)) conv=fsync
    differ image expected
    blkcachectl set mnt write_mode=writethrough
    cmp image expected
    write_new $MIB 100
    cmp image expected
    blkcachectl set mnt write_mode=writeback
    write_new 0 $PAGE conv=fsync
    differ image expected
    blkcachectl set mnt dirty_expire=0.05
    await cmp -s image expected
}
check the_mode_changes_while_mounted

writethrough_begins_with_a_drain() {
    random_image $((2 * MIB))
    leave_changes
    blkcache -o "$CACHED,write_mode=writethrough,pid_file=pid" image mnt
    adopt pid
    cmp image expected
    blkcachectl unmount mnt
}
check writethrough_begins_with_a_drain

a_read_only_mount_serves_changes_and_leaves_them() {
    use_image "$1" $((2 * MIB))
    leave_changes
    cp "$backing" before
    mount_cached ro,dirty_expire=0.01
    cmp mnt/disk expected
    refused 1 'read-only' blkcachectl drain mnt
    stop
    last_line_is "40K of changes stay in the cache file $PWD/cache"
    cmp "$backing" before
    is_refused 'may lack changes'
    mount_cached
    stop
    cmp "$backing" expected
}
check a_read_only_mount_serves_changes_and_leaves_them file
check a_read_only_mount_serves_changes_and_leaves_them nbd

# --- Commands and statistics

a_sync_waits_for_the_cache_file_and_drain_for_the_image() {
    use_image "$1" $((2 * MIB + 512))
    mount_cached flush_on_close=no
    write_new 0 $((64 * KIB))
    write_new $((2 * MIB)) 512
    silently blkcachectl flush mnt
    stats_satisfy '.dirty_pages == 0 and .pages_written == 0 and .image_writes == 0 and
        .cache_file_dirty_bytes > 65536 and .cache_file_written_bytes > 65536'
    zero_range $MIB $((128 * KIB))
    write_new $((512 * KIB)) $PAGE
    silently blkcachectl drain mnt
    cmp "$backing" expected
    stats_satisfy '.cache_file_dirty_bytes == 0 and .pages_written == 18'
}
check a_sync_waits_for_the_cache_file_and_drain_for_the_image file
check a_sync_waits_for_the_cache_file_and_drain_for_the_image device
check a_sync_waits_for_the_cache_file_and_drain_for_the_image nbd

without_a_cache_file_drain_is_a_flush() {
    random_image $MIB
    mount_image "$LAZY"
    write_new 0 $PAGE
    silently blkcachectl drain mnt
    cmp image expected
    stats_satisfy '.image_syncs > 0 and .cache_file_bytes == 0'
    [[ $(blkcachectl stats mnt) != *'cache file'* ]]
    write_new 0 $PAGE
    stop --no-drain
    cmp image expected
}
check without_a_cache_file_drain_is_a_flush

warm_fills_the_file_beyond_memory() {
    random_image $((8 * MIB))
    mount_cached cache_size=1M,readahead=0
    silently blkcachectl warm mnt
    stats_satisfy '.cache_file_pages == 2048 and .pages_read == 2048 and .resident_pages == 256'
    cached 0 $MIB
    crash
    mount_cached cache_size=1M,readahead=0
    cmp mnt/disk expected
    stats_satisfy '.pages_read == 0 and .cache_file_hits == 2048 and .cache_file_misses == 0'
}
check warm_fills_the_file_beyond_memory

every_view_shows_the_cache_file() {
    random_image $((2 * MIB))
    mount_cached cache_size=64K,readahead=0
    blkcachectl warm mnt 0 1M
    blkcachectl stats --reset mnt >/dev/null
    reads_right $((256 * KIB)) $MIB
    write_new 0 $((40 * KIB)) conv=fsync
    stats_satisfy '.cache_file_bytes == 67108864 and .cache_file_hits == 192 and
        .cache_file_misses == 64 and .cache_file_dirty_bytes == 40960 and .cache_file_errors == 0'
    blkcachectl stats mnt >text
    has_line text 'cache file +64M, [0-9.]+% full, 40K not yet on the image'
    has_line text ' +75.0% hit ratio, [0-9.]+[KM] written in [0-9]+ commits?, 0 errors'
    blkcachectl stats --prometheus mnt >metrics
    has_line metrics 'blkcache_cache_file_hits_total\{.*\} 192'
    has_line metrics 'blkcache_cache_file_dirty_bytes\{.*\} 40960'
    spawn blkcachectl stats --interval 0.05 mnt >rates
    await has_lines rates 2
    has_line rates '.* errors +fhit% +fMiB/s +undrained'
    has_line rates '.* 75.0 +[0-9.]+ +40K'
}
check every_view_shows_the_cache_file

inspect_shows_it_and_changes_nothing() {
    local before
    random_image $((2 * MIB))
    leave_changes
    before=$(fingerprint)
    inspection_satisfies ".image == \"$PWD/image\" and .image_bytes == 2097152 and
        .cache_file_bytes == 67108864 and .cache_file_dirty_bytes == 40960 and
        .cache_file_pages >= 10 and .has_changes and (.damaged | not)"
    blkcachectl inspect --verify cache >text
    has_line text "image +$PWD/image, 2M"
    has_line text 'changes +40K that the image lacks'
    has_line text 'verified +[0-9]+ pages, 0 bad'
    expect "$(fingerprint)" = "$before"
    mount_cached
    refused 1 'in use.*blkcachectl stats' blkcachectl inspect cache
    stop
    has_line <(blkcachectl inspect cache) 'changes +none'
    refused 1 'image: is not a cache file' blkcachectl inspect image
    refused 1 'cannot open the cache file' blkcachectl inspect missing
    refused 2 'CACHE_FILE is missing' blkcachectl inspect
}
check inspect_shows_it_and_changes_nothing

inspect_finds_damage() {
    random_image $((2 * MIB))
    mount_cached
    write_marked 0 a-drained-page
    blkcachectl drain mnt
    write_marked $((3 * PAGE)) a-changed-page
    write_marked $((9 * PAGE)) a-later-page
    stop --no-drain
    damage_page a-drained-page
    fails_with '"bad_pages": *1\b' blkcachectl inspect --verify --json cache
    mount_cached ro
    cmp mnt/disk expected
    stop
    damage_page a-changed-page
    fails_with 'changes +damaged' blkcachectl inspect cache
    grep -q "$PAGE bytes at offset $((9 * PAGE))" <<<"$message"
}
check inspect_finds_damage

# --- Unmounting

end_by() {
    case $1 in
    blkcachectl) blkcachectl unmount mnt ;;
    force) blkcachectl unmount --force mnt ;;
    helper) umount.fuse.blkcache "$PWD/mnt" ;;
    syscall) unmount mnt ;;
    signal) kill -TERM "$daemon" ;;
    esac
}

every_unmount_drains_unless_told_not_to() {
    [[ $1 != helper ]] || require_root
    random_image $((2 * MIB))
    mount_cached flush_on_close=no,drain_on_unmount=no
    write_new 0 $((64 * KIB))
    end_by "$1"
    await_exit 0
    last_line_is "64K of changes stay in the cache file $PWD/cache"
    differ image expected
    mount_cached flush_on_close=no
    write_new $MIB $PAGE
    end_by "$1"
    await_exit 0
    last_line_is "all data is on $PWD/image"
    cmp image expected
    mount_image
}
for way in blkcachectl force helper syscall signal; do
    check every_unmount_drains_unless_told_not_to "$way"
done

# Each write takes a tenth of the timeout, and all of them more than two timeouts.
a_slow_drain_outlasts_the_timeout_and_shows_the_time_left() {
    local page
    require script
    use_image nbd $((2 * MIB)) --filter=delay wdelay=100ms
    mount_cached timeout=1,io_depth=1
    for ((page = 0; page < 64; page += 2)); do
        write_new $((page * PAGE)) $PAGE
    done
    if [[ $1 == signal ]]; then
        kill -TERM "$daemon"
        await_exit 0
        logged 'cache: draining: .* of .*, [0-9]+%, .* left'
    else
        script -qec 'blkcachectl unmount mnt' screen >/dev/null </dev/null
        await_exit 0
        grep -Eq 'draining: .*, [0-9]+%, [0-9]+s left' screen || fail "no progress in: $(cat -v screen)"
    fi
    cmp backing expected
}
check a_slow_drain_outlasts_the_timeout_and_shows_the_time_left signal
check a_slow_drain_outlasts_the_timeout_and_shows_the_time_left terminal

# lose_image away|failing: with changes in the cache file, until mend_image.
lose_image() {
    use_image nbd $((2 * MIB)) --filter=error error-pwrite-rate=100% error=ENOSPC \
        error-pwrite-file="$PWD/fail-writes"
    mount_cached timeout=1
    write_new 0 $((64 * KIB)) conv=fsync
    if [[ $1 == away ]]; then
        end_server KILL
    else
        touch fail-writes
    fi
}

mend_image() {
    rm -f fail-writes
    [[ -n $server ]] || start_server
}

an_unmount_that_cannot_drain_leaves_the_mount_up() {
    local safe="the changes are safe in the cache file $PWD/cache"
    lose_image "$1"
    refused 1 "stays mounted.*$safe.*--no-drain" blkcachectl unmount mnt
    ((EUID != 0)) || refused 32 "stays mounted.*$safe" umount.fuse.blkcache "$PWD/mnt"
    refused 1 "$safe" blkcachectl drain mnt
    refused 1 'nothing has changed' blkcachectl set mnt write_mode=writethrough
    expect "$(counter write_mode)" = writeback
    write_new $MIB $PAGE conv=fsync
    stop --no-drain
    mend_image
    mount_cached
    stop
    cmp backing expected
}
check an_unmount_that_cannot_drain_leaves_the_mount_up away
check an_unmount_that_cannot_drain_leaves_the_mount_up failing

a_forced_end_that_cannot_drain_says_where_the_changes_are() {
    local safe="the changes are safe in the cache file $PWD/cache"
    lose_image "$1"
    if [[ $2 == force ]]; then
        refused 1 "unmounted.*$safe" end_by force
    else
        end_by "$2"
    fi
    await_exit 1
    last_line_is "$safe"
    unmounted mnt
    mend_image
    is_refused 'may lack changes'
    mount_cached
    stop
    cmp backing expected
}
check a_forced_end_that_cannot_drain_says_where_the_changes_are away force
check a_forced_end_that_cannot_drain_says_where_the_changes_are away signal
check a_forced_end_that_cannot_drain_says_where_the_changes_are failing force
check a_forced_end_that_cannot_drain_says_where_the_changes_are failing signal

changes_are_not_left_in_a_deleted_cache_file() {
    random_image $((2 * MIB))
    mount_cached drain_on_unmount=no
    write_new 0 $PAGE conv=fsync
    rm cache
    stop --no-drain
    cmp image expected
    mount_image
}
check changes_are_not_left_in_a_deleted_cache_file

changes_in_a_deleted_cache_file_are_not_called_safe() {
    lose_image failing
    rm cache
    refused 1 'cache file has been deleted' blkcachectl unmount --force mnt
    await_exit 1
    last_line_is 'data was lost'
}
check changes_in_a_deleted_cache_file_are_not_called_safe

the_next_mount_waits_for_the_last_drain() {
    local first
    use_image nbd $((2 * MIB)) --filter=delay wdelay=1500ms
    mount_cached
    first=$daemon
    write_new 0 $PAGE conv=fsync
    unmount mnt
    mount_with
    await_jobs "$first"
    cmp mnt/disk expected
}
check the_next_mount_waits_for_the_last_drain

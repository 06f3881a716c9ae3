#!/usr/bin/env bash
# Each row of the table that decides, at mount, whether an image and a cache file may be used.

# shellcheck source=tests/mount/support/nbd.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/support/nbd.sh"
# shellcheck source=tests/mount/support/cache_file.sh
source "$(dirname "$0")/support/cache_file.sh"

# --- The image has changes in a cache file

an_image_that_lacks_changes_needs_their_cache_file() {
    use_image "$1" $((2 * MIB))
    leave_changes
    is_refused "cache file $PWD/cache; give that"
    offers forget
    is_refused "cache file $PWD/cache" ro
    is_refused "cache file $PWD/cache, and other is missing" cache_file=other,cache_file_size=64M
    expect ! -e other
    # It is known by its id, not by its path.
    mv cache moved
    mount_with cache_file=moved
    cmp mnt/disk expected
    stop
    cmp "$backing" expected
    mount_with
}
check an_image_that_lacks_changes_needs_their_cache_file file
check an_image_that_lacks_changes_needs_their_cache_file device
check an_image_that_lacks_changes_needs_their_cache_file nbd

no_other_file_stands_in_for_it() {
    random_image $((2 * MIB))
    leave_warm cache_file=other
    leave_changes
    is_refused "$PWD/cache, and other is another one" cache_file=other
    truncate -s 64M zeros
    is_refused "$PWD/cache, and zeros is blank" cache_file=zeros
    is_refused "$PWD/cache, and expected: is not a cache file" cache_file=expected
    offers forget
}
check no_other_file_stands_in_for_it

an_older_copy_is_refused() {
    use_image "$1" $((2 * MIB))
    leave_changes
    cp cache from_an_earlier_mount
    mount_cached
    cp cache from_this_mount
    write_new 0 $PAGE conv=fsync
    stop --no-drain
    is_refused 'older copy' cache_file=from_an_earlier_mount
    offers forget
    is_refused 'older copy' cache_file=from_this_mount
    mount_cached
    cmp mnt/disk expected
}
check an_older_copy_is_refused file
check an_older_copy_is_refused nbd

a_forgotten_file_is_never_believed_again() {
    local first
    use_image "$1" $((2 * MIB))
    cp expected original
    leave_changes
    cp cache copy
    is_refused 'may lack changes'
    first=$way_out
    is_refused 'may lack changes' recover=forget:00000000
    is_refused 'may lack changes' "${first/forget/rebind}"
    mount_with "$first"
    logged "gave up the changes in $PWD/cache"
    stop
    cp original expected
    for name in cache copy; do
        mount_cached "cache_file=$name"
        logged "$name: emptied .* given up"
        cmp mnt/disk expected
        stop
    done
    cmp "$backing" original

    # The token has had its occasion, and an emptied file can hold changes again.
    leave_changes "$first"
    is_refused 'may lack changes' "$first"
    mount_cached "$first"
    cmp mnt/disk expected
}
check a_forgotten_file_is_never_believed_again file
check a_forgotten_file_is_never_believed_again nbd

a_lost_cache_file_can_be_replaced() {
    random_image $((2 * MIB))
    leave_changes
    rm cache
    is_refused 'cache is missing' "$CACHED"
    cp image expected
    leave_changes "$way_out"
    mount_cached
    cmp mnt/disk expected
}
check a_lost_cache_file_can_be_replaced

# --- In memory

a_file_in_memory_never_holds_the_only_copy() {
    local in_memory=cache_file=memory/cache,cache_file_size=64M
    require_root
    random_image $((2 * MIB))
    mkdir memory
    mount -t "$1" none memory
    is_refused 'filesystem in memory' "$in_memory"
    is_refused 'filesystem in memory' "$in_memory,write_mode=ordered"
    expect ! -e memory/cache
    mount_with "$in_memory,write_mode=writethrough"
    refused 2 'filesystem in memory' blkcachectl set mnt write_mode=writeback,cache_size=1M
    stats_satisfy '.write_mode == "writethrough" and .cache_bytes > 1048576'
    write_new 0 $PAGE
    cmp image expected
    stop
    is_refused 'filesystem in memory' "$in_memory"
    mount_with "$in_memory,ro"
    cmp mnt/disk expected
}
check a_file_in_memory_never_holds_the_only_copy tmpfs
check a_file_in_memory_never_holds_the_only_copy ramfs

# --- Missing, blank, or something else

a_missing_file_is_created_with_all_its_space() {
    random_image $MIB
    is_refused 'cache_file_size=SIZE creates one' cache_file=cache
    is_refused 'nowhere/cache: cannot create the cache file' "$CACHED,cache_file=nowhere/cache"
    umask 0
    mount_cached cache_file_size=100M
    expect "$(stat -c '%a %s' cache)" = "600 $((100 * MIB))"
    expect "$(($(stat -c '%b * %B' cache)))" -ge $((100 * MIB))
}
check a_missing_file_is_created_with_all_its_space

a_failed_mount_leaves_no_cache_file_and_no_mark() {
    use_image "$1" $MIB
    is_refused 'warm_file' "$CACHED,warm_file=missing/warm"
    expect ! -e cache
    expect -z "$(find . -name '*.mark')"
    mount_with
}
check a_failed_mount_leaves_no_cache_file_and_no_mark file
check a_failed_mount_leaves_no_cache_file_and_no_mark nbd

a_file_that_does_not_fit_is_not_left_behind() {
    random_image $MIB
    small_filesystem 80M
    is_refused 'cannot reserve 100M .* No space left' cache_file=small/cache,cache_file_size=100M
    expect ! -e small/cache
    leave_warm cache_file=small/cache
    is_refused 'cannot reserve 100M' cache_file=small/cache,cache_file_size=100M
    mount_with cache_file=small/cache
    is_warm
}
check a_file_that_does_not_fit_is_not_left_behind

a_file_of_zeros_is_used() {
    random_image $MIB
    truncate -s 63M cache
    is_refused 'a cache file needs 64M' cache_file=cache
    truncate -s 70M cache
    head -c $((2 * MIB)) /dev/zero | write_at cache $((9 * MIB)) /dev/stdin
    mount_with cache_file=cache
    expect "$(counter cache_file_bytes)" = $((70 * MIB))
    expect "$(($(stat -c '%b * %B' cache)))" -ge $((70 * MIB))
    stop
    touch empty
    mount_cached cache_file=empty
    expect "$(counter cache_file_bytes)" = $((64 * MIB))
}
check a_file_of_zeros_is_used

a_device_with_blank_ends_is_used() {
    local offset
    random_image $((2 * MIB))
    truncate -s 80M ssd
    write_at ssd $MIB expected
    attach_loop ssd
    for offset in $((MIB - 1)) $((79 * MIB)); do
        flip "$loop" "$offset"
        is_refused 'not a cache file.*first and last MiB' "cache_file=$loop"
        flip "$loop" "$offset"
    done
    is_refused 'the device has 80M' "cache_file=$loop,cache_file_size=81M"
    mount_with "cache_file=$loop"
    expect "$(counter cache_file_bytes)" = $((80 * MIB))
    stop
    leave_changes "cache_file=$loop"
    inspection_satisfies '.cache_file_bytes == 67108864 and .has_changes' "$loop"
    mount_with "cache_file=$loop"
    stop
    cmp image expected
}
check a_device_with_blank_ends_is_used

anything_else_is_refused_untouched() {
    random_image $MIB
    truncate -s 64M cache
    flip cache $((33 * MIB + 5))
    is_refused 'cache: is not a cache file' "$CACHED"
    echo notes >cache
    is_refused 'cache: is not a cache file' "$CACHED"
    is_refused 'is a directory; the cache file must be' "$CACHED,cache_file=."
    is_refused 'special file' "$CACHED,cache_file=/dev/null"
    ln image link
    is_refused 'cache_file=link is the image itself' "$CACHED,cache_file=link"
}
check anything_else_is_refused_untouched

a_blank_image_whose_data_is_in_its_cache_file_is_not_taken_for_one() {
    truncate -s 64M image expected
    leave_changes
    refused 1 'image: is not a cache file' blkcache -o cache_file=image,size=1M second mnt
    expect ! -e second
}
check a_blank_image_whose_data_is_in_its_cache_file_is_not_taken_for_one

one_that_is_in_use_is_refused() {
    random_image $MIB
    mkdir second
    mount_cached
    refused 1 'cache: is in use' blkcache -o "$CACHED,size=1M" other second
    expect ! -e other
}
check one_that_is_in_use_is_refused

# --- Without changes

it_stays_warm_for_the_same_image() {
    use_image "$1" $((2 * MIB))
    leave_warm
    mount_with ro
    stop
    mount_cached
    is_warm
    write_new 0 $PAGE conv=fsync
    blkcachectl drain mnt
    crash
    mount_cached ro
    is_warm
    stop
    mount_cached
    is_warm
}
check it_stays_warm_for_the_same_image file
check it_stays_warm_for_the_same_image device
check it_stays_warm_for_the_same_image nbd

is_emptied_because() {
    mount_cached
    logged "cache: emptied .*$1"
    cmp mnt/disk expected
}

it_is_emptied_for_another_image() {
    random_image $((2 * MIB))
    leave_warm
    rm image
    random_image $((2 * MIB))
    is_emptied_because 'another one'
}
check it_is_emptied_for_another_image

# A device or an export shows a change only in its witnesses, of which the first page is one.
it_is_emptied_when_another_program_has_written() {
    use_image "$1" $((8 * MIB))
    leave_warm
    flip "$backing" "$2"
    flip expected "$2"
    is_emptied_because 'has changed'
}
check it_is_emptied_when_another_program_has_written file $((777 * KIB))
check it_is_emptied_when_another_program_has_written device 7
check it_is_emptied_when_another_program_has_written nbd 7

it_is_emptied_after_a_mount_without_it() {
    use_image nbd $((8 * MIB))
    leave_warm "$1"
    mount_with "$2"
    write_new $((777 * KIB)) 1
    stop
    is_emptied_because 'mounted without it'
}
check it_is_emptied_after_a_mount_without_it rw rw
check it_is_emptied_after_a_mount_without_it ro rw
check it_is_emptied_after_a_mount_without_it rw cache_file=other,cache_file_size=64M

a_new_size_waits_until_it_holds_no_changes() {
    random_image $((2 * MIB))
    leave_changes
    mount_cached cache_file_size=96M
    logged 'stays at 64M'
    cmp mnt/disk expected
    stop
    for size in 96 70; do
        mount_cached "cache_file_size=${size}M"
        expect "$(counter cache_file_bytes) $(stat -c %s cache)" = "$((size * MIB)) $((size * MIB))"
        cmp mnt/disk expected
        stop
    done
}
check a_new_size_waits_until_it_holds_no_changes

# --- With changes

its_changes_go_to_no_other_image_unless_it_is_rebound() {
    random_image $((2 * MIB))
    leave_changes
    cp "--preserve=$1" image copy
    source=copy backing=copy
    is_refused "holds 40K of changes for $PWD/image, but the image is another one" "$CACHED"
    offers rebind
    mount_cached "$way_out"
    cmp mnt/disk expected
    stop
    cmp copy expected
    # The first image still lacks them.
    source=image backing=image
    is_refused 'used for another image since' "$CACHED"
}
check its_changes_go_to_no_other_image_unless_it_is_rebound mode
check its_changes_go_to_no_other_image_unless_it_is_rebound xattr

an_export_under_a_new_name_can_be_rebound() {
    use_image nbd $((2 * MIB))
    leave_changes
    source='nbd+unix:///new?socket=socket'
    is_refused 'another one' "$CACHED"
    mount_cached "$way_out,ro"
    cmp mnt/disk expected
    stop
    is_refused 'may lack changes'
    mount_cached
    stop
    cmp backing expected
}
check an_export_under_a_new_name_can_be_rebound

its_changes_are_refused_for_an_image_that_has_changed() {
    use_image "$1" $((2 * MIB))
    leave_changes
    flip "$backing" 7
    flip expected 7
    is_refused 'the image has changed' "$CACHED"
    offers rebind
    mount_cached "$way_out"
    cmp mnt/disk expected
}
check its_changes_are_refused_for_an_image_that_has_changed file
check its_changes_are_refused_for_an_image_that_has_changed nbd

a_copy_is_refused_once_the_image_has_been_drained_further() {
    random_image $((2 * MIB))
    mount_cached
    write_new $((300 * KIB)) $PAGE conv=fsync
    cp cache copy
    write_new $((300 * KIB)) $PAGE conv=fsync
    stop
    is_refused 'drained further than this copy knows' cache_file=copy
    offers rebind
}
check a_copy_is_refused_once_the_image_has_been_drained_further

a_file_that_was_renamed_touched_or_grown_is_the_same_image() {
    random_image $((2 * MIB))
    leave_changes
    mv image renamed
    chmod 640 renamed
    source=renamed backing=renamed
    truncate -s 3M renamed expected
    mount_cached
    cmp mnt/disk expected
    blkcachectl warm mnt
    stop
    cmp renamed expected
    mount_cached size=4M
    is_warm
}
check a_file_that_was_renamed_touched_or_grown_is_the_same_image

a_loop_device_is_known_by_its_file() {
    local first
    use_image device $((2 * MIB))
    leave_changes
    first=$loop
    attach_loop image
    expect "$loop" != "$first"
    source=$loop backing=$loop
    is_refused 'may lack changes'
    mount_cached
    cmp mnt/disk expected
}
check a_loop_device_is_known_by_its_file

# --- Damaged

leave_damage() {
    random_image $((2 * MIB))
    mount_cached
    write_marked $((100 * PAGE)) before-the-damage
    cp expected salvaged
    write_marked $((101 * PAGE)) the-damaged-page
    [[ $1 == last ]] || write_marked $((200 * PAGE)) after-the-damage
    stop --no-drain
    damage_page the-damaged-page
}

damaged_changes_are_refused_until_they_are_salvaged() {
    leave_damage "$1"
    is_refused 'damaged' "$CACHED,ro"
    is_refused 'damaged' "$CACHED"
    offers salvage
    mount_cached "$way_out"
    logged 'kept the changes before the damage'
    [[ $1 == last ]] || logged "lost changes to $PAGE bytes at offset $((200 * PAGE))"
    cmp mnt/disk salvaged
    crash
    mount_cached
    stop
    cmp image salvaged
}
check damaged_changes_are_refused_until_they_are_salvaged middle
check damaged_changes_are_refused_until_they_are_salvaged last

two_refusals_are_overcome_in_turn() {
    leave_damage middle
    cp image copy
    source=copy backing=copy
    is_refused 'another one' "$CACHED"
    is_refused 'damaged' "$CACHED,$way_out"
    mount_cached "$way_out"
    cmp mnt/disk salvaged
}
check two_refusals_are_overcome_in_turn

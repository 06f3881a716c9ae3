#!/usr/bin/env bash
# The mark: where it is kept, who heeds it, and marks and cache files that were stored earlier.
# shellcheck disable=SC2119 # the helpers' options are optional

# shellcheck source=tests/mount/support/nbd.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/support/nbd.sh"
# shellcheck source=tests/mount/support/cache_file.sh
source "$(dirname "$0")/support/cache_file.sh"
require getfattr setfattr

readonly ATTRIBUTE=user.blkcache.mark
sample=$(realpath "$(dirname "$0")/samples/version-1.mark")

set_mark() {
    setfattr --name $ATTRIBUTE --value "0s$(base64 -w0 "$1")" image
}

only_a_cache_file_creates_one() {
    use_image "$1" $MIB
    mount_with
    write_new 0 $PAGE
    stop
    expect ! -e state
    expect -z "$(getfattr --dump "$backing")"
    leave_warm
    if [[ $1 == file ]]; then
        getfattr --only-values --name $ATTRIBUTE image | grep -a "$PWD/cache" >/dev/null
        expect ! -e state
    else
        grep -aq "$PWD/cache" state/blkcache/*.mark
        expect "$(stat -c %a state/blkcache state/blkcache/* | xargs)" = '700 600'
    fi
}
check only_a_cache_file_creates_one file
check only_a_cache_file_creates_one nbd

a_file_that_can_have_no_attribute_gets_a_state_file() {
    memory_folder ramfs
    random_image $((2 * MIB))
    leave_changes
    grep -aq "$PWD/cache" state/blkcache/*.mark
    is_refused 'may lack changes' image_io=buffered
    mount_cached
    cmp mnt/disk expected
}
check a_file_that_can_have_no_attribute_gets_a_state_file

the_default_folder_is_in_var_lib_for_root() {
    require_root
    mounts_are_private || skip "this needs a mount namespace"
    use_image nbd $MIB
    mkdir lib
    # shellcheck disable=SC2016 # for the inner shell
    unshare --mount bash -ec 'mount --bind lib /var/lib; unset XDG_STATE_HOME
        blkcache -o "$1" "$2" mnt; blkcachectl unmount mnt' - "$CACHED" "$source"
    grep -aq "$PWD/cache" lib/blkcache/*.mark
}
check the_default_folder_is_in_var_lib_for_root

a_mount_that_cannot_write_it_is_refused() {
    use_image nbd $MIB
    touch state
    is_refused 'cannot write its mark.*XDG_STATE_HOME' "$CACHED"
    expect ! -e cache
    mount_with
    stop
    mount_cached ro
    logged 'cannot write its mark'
    cmp mnt/disk expected
}
check a_mount_that_cannot_write_it_is_refused

changes_outlive_a_lost_mark() {
    use_image nbd $((2 * MIB))
    leave_changes
    rm -r state
    mount_cached ro
    logged 'has no mark'
    cmp mnt/disk expected
    stop
    is_refused 'may lack changes'
    mount_cached
    blkcachectl warm mnt
    stop
    cmp backing expected
    # Other mounts may have gone unnoticed.
    rm -r state
    mount_cached
    logged "emptied .* mark is gone"
}
check changes_outlive_a_lost_mark

# The cache file is told of a mount first. An earlier mark is what a crash before the second leaves.
a_crash_while_mounting_loses_nothing() {
    random_image $((2 * MIB))
    leave_changes
    getfattr --only-values --name $ATTRIBUTE image >earlier
    mount_cached
    crash
    set_mark earlier
    mount_cached
    cmp mnt/disk expected
}
check a_crash_while_mounting_loses_nothing

it_follows_the_write_mode() {
    random_image $((2 * MIB))
    mount_cached "write_mode=$1"
    blkcachectl set mnt "write_mode=$2"
    write_new 0 $PAGE conv=fsync
    crash
    if [[ $2 == writethrough ]]; then
        mount_with
    else
        is_refused 'may lack changes'
        mount_cached
    fi
    cmp mnt/disk expected
}
check it_follows_the_write_mode writethrough writethrough
check it_follows_the_write_mode writeback writethrough
check it_follows_the_write_mode writethrough ordered

version_1_is_read() {
    random_image $MIB
    set_mark "$sample"
    is_refused 'in the cache file /ssd/vm.cache; give'
    mount_with "$way_out"
    stop
    # The id that it gave up comes before the one that the sample had given up.
    getfattr --only-values --name $ATTRIBUTE image >written
    cmp <(read_at written 64 32) <(read_at "$sample" 16 16 && read_at "$sample" 64 16)
}
check version_1_is_read

one_that_cannot_be_read_is_not_ignored() {
    random_image $((2 * MIB))
    leave_changes
    getfattr --only-values --name $ATTRIBUTE image >damaged
    flip damaged 12
    set_mark damaged
    is_refused 'mark .* it is damaged'
    set_mark "${sample/version-1/version-2}"
    is_refused 'a later release wrote it' "$CACHED"
    mount_cached "$way_out"
    cmp mnt/disk expected
}
check one_that_cannot_be_read_is_not_ignored

the_library_heeds_it() {
    local counter=$BLKCACHE_BUILD/contrib/example/counter
    random_image $((2 * MIB))
    leave_changes
    cp image before
    fails_with "may lack changes that are in the cache file $PWD/cache" "$counter" image
    cmp image before
    mount_cached
    stop
    "$counter" image >/dev/null
    cp image expected
    mount_cached
    logged 'emptied .* mounted without it'
    cmp mnt/disk expected
}
check the_library_heeds_it

# It was left by a kill, for a 1M image of the letter i. A page of "drained" went to offset 0 and was
# drained. Pages of "first" at 8K and 12K, a hole from 12K to 20K and "last" at 16K were not.
a_cache_file_of_version_1_is_read() {
    gzip -dc "${sample%.mark}.cache.gz" >cache
    head -c $MIB /dev/zero | tr '\0' i >image
    printf "%-${PAGE}s" drained | write_at image 0 /dev/stdin
    cp image expected
    { printf "%-${PAGE}s" first && head -c $PAGE /dev/zero && printf "%-${PAGE}s" last; } >data
    write_at expected $((2 * PAGE)) data
    satisfies <(blkcachectl inspect --json --verify cache) '.version == 1 and .has_changes and
        .image == "/srv/sample.img" and .image_bytes == 1048576 and .bad_pages == 0'
    is_refused 'holds .* of changes for /srv/sample.img' cache_file=cache
    mount_cached "$way_out"
    cmp mnt/disk expected
    stop
    cmp image expected
}
check a_cache_file_of_version_1_is_read

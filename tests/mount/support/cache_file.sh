# shellcheck shell=bash
# For the scripts that test the cache file, after lib.sh or nbd.sh.
#
# By convention the cache file is "cache", and $source names the image, whose bytes are in $backing.

# shellcheck source=tests/mount/support/control.sh
source "$(dirname "${BASH_SOURCE[0]}")/control.sh"
require jq

readonly CACHED=cache_file=cache,cache_file_size=64M
# Changes reach the cache file at a close, and the image only when they are asked for.
readonly KEPT=dirty_expire=0
source=image
backing=image

# use_image file|device|nbd SIZE: a random image of that kind, and "expected". nbd needs nbd.sh.
use_image() {
    case $1 in
    file) random_image "$2" ;;
    device)
        random_image "$2"
        attach_loop image
        source=${loop:?} backing=$loop
        ;;
    nbd)
        serve "${@:2}"
        source=${uri:?} backing=backing
        ;;
    esac
}

# mount_with [OPTIONS]
mount_with() {
    start_daemon mnt blkcache -f ${1:+-o "$1"} "$source" mnt
}

# mount_cached [OPTIONS]
mount_cached() {
    mount_with "$CACHED,$KEPT${1:+,$1}"
}

# stop [OPTION]...
stop() {
    blkcachectl unmount "$@" mnt
    await_exit 0
}

crash() {
    kill_daemon
    unmount -z mnt
}

# Leaves changes in "cache" and "expected" that the image lacks.
leave_changes() {
    mount_cached "${1:-}"
    write_new $((300 * KIB)) $((40 * KIB)) conv=fsync
    stop --no-drain
    differ "$backing" expected
}

# Leaves the image's first MiB in "cache", and no changes.
leave_warm() {
    mount_cached "${1:-}"
    blkcachectl warm mnt 0 1M
    stop
}

# The first MiB reads right, and none of it comes from the image.
is_warm() {
    local before
    blkcachectl set mnt readahead=0
    before=$(counter pages_read)
    reads_right 0 "$MIB"
    expect "$(counter pages_read)" = "$before"
}

logged() {
    grep -Eq -- "$1" daemon.log || fail "the log lacks '$1'"
}

fingerprint() {
    cksum "$backing"
    [[ ! -f cache ]] || stat -c '%n %s %z' cache
}

# is_refused PATTERN [OPTIONS]: and nothing changes. Any recover=ACTION:TOKEN is then in $way_out.
is_refused() {
    local before
    before=$(fingerprint)
    refused 1 "$1" blkcache ${2:+-o "$2"} "$source" mnt
    unmounted mnt
    expect "$(fingerprint)" = "$before"
    way_out=$(grep -Eo 'recover=[a-z]+:[0-9a-f]+' <<<"${message:?}" || true)
}

# offers ACTION: the last refusal did.
offers() {
    [[ $way_out == "recover=$1:"* ]] || fail "does not offer $1: $message"
}

inspection_satisfies() {
    satisfies <(blkcachectl inspect --json "${2:-cache}") "$1"
}

# flip FILE OFFSET: inverts one bit.
flip() {
    local byte
    byte=$(od -An -tu1 -j "$2" -N1 "$1")
    printf %b "\\0$(printf %o $((byte ^ 1)))" | write_at "$1" "$2" /dev/stdin
}

# write_marked OFFSET WORD: syncs a page that starts with the word, by which damage_page finds it.
write_marked() {
    printf "%-${PAGE}s" "$2" >data
    write_at expected "$1" data
    write_at mnt/disk "$1" data conv=fsync
}

damage_page() {
    local found
    found=$(head -c $((8 * MIB)) cache | grep -abo -- "$1") || fail "the cache file lacks $1"
    flip cache $((${found%%:*} + 100))
}

# small_filesystem SIZE: a new ext4 on "small".
small_filesystem() {
    require mkfs.ext4
    truncate -s "$1" small.img
    mkfs.ext4 -q -m 0 -b 4096 -O ^has_journal small.img
    attach_loop small.img
    mkdir small
    mount "$loop" small
}

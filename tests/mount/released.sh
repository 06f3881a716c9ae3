#!/usr/bin/env bash
# The programs of a release with those of this build. contrib/check-release.sh runs this.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

declare -A builds=([released]=${BLKCACHE_RELEASED:?must name its build folder} [new]=$BLKCACHE_BUILD)

# pair DAEMON CONTROL: which build each of the two programs comes from.
pair() {
    mkdir -p bin
    ln -sf "${builds[$1]}/blkcache" "${builds[$2]}/blkcachectl" bin
    PATH=$PWD/bin:$PATH
}

keys() {
    "$1/blkcachectl" stats --json mnt | grep -o '"[a-z0-9_]*":' | sort -u
}

every_command_works_between() {
    pair "$@"
    random_image 4M
    mount_image "$LAZY,cache_size=2M,readahead=0"
    blkcachectl warm mnt 0 1M
    expect "$(counter resident_pages)" = 256
    reads_right 0 "$MIB"
    expect "$(counter hits)" = 256
    expect "$(counter image_bytes)" = $((4 * MIB))
    blkcachectl stats mnt | grep "$PWD/image" >/dev/null
    blkcachectl stats --prometheus mnt | grep -E '^blkcache_hits_total.* 256$' >/dev/null
    expect -z "$(comm -23 <(keys "${builds[released]}") <(keys "${builds[new]}"))"
    blkcachectl stats --reset mnt >/dev/null
    expect "$(counter hits)" = 0

    blkcachectl set mnt cache_size=1M policy=arc
    expect "$(counter frames) $(counter policy)" = '256 arc'
    refused 2 'policy' blkcachectl set mnt policy=none

    write_new 0 "$PAGE"
    differ image expected
    blkcachectl flush mnt
    cmp image expected

    write_new "$PAGE" "$PAGE"
    exec 3<mnt/disk
    refused 1 'open|busy|in use' blkcachectl unmount mnt
    exec 3<&-
    blkcachectl unmount mnt
    exited "$daemon"
    await_exit 0
    cmp image expected
}
check every_command_works_between released new
check every_command_works_between new released

a_released_daemon_is_too_old_for_newer_commands() {
    pair released new
    mount_image size=1M
    for command in pin unpin grow; do
        refused 1 'its daemon is too old' blkcachectl "$command" mnt
    done
}
check a_released_daemon_is_too_old_for_newer_commands

a_second_writer_is_kept_out_between() {
    random_image 1M
    mkdir other
    start_daemon mnt "${builds[$1]}/blkcache" -f image mnt
    refused 1 'in use|already' "${builds[$2]}/blkcache" image other
}
check a_second_writer_is_kept_out_between released new
check a_second_writer_is_kept_out_between new released

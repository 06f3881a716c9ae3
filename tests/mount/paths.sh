#!/usr/bin/env bash
# Paths, names and environments as users have them.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require jq

# round_trip IMAGE MOUNTPOINT FILE COMMAND...: the command starts a daemon, which writes "pid".
round_trip() {
    random_file "$1" 100001
    cp -- "$1" expected
    "${@:4}"
    adopt pid
    cmp -- "$3" expected
    random_file data 100001
    cp -- data "$3"
    blkcachectl stats --json -- "$2" >json
    iconv -f UTF-8 -t UTF-8 json | jq -e '.image_bytes == 100001' >/dev/null
    blkcachectl flush -- "$3"
    blkcachectl unmount -- "$2"
    exited "$adopted"
    expect -z "$(mounts_below "$PWD" | tr -d '\0')"
    cmp -- "$1" data
}

every_name_may_be() {
    local escaped=${1//,/\\,}
    mkdir -- "$1.mnt"
    round_trip "$1.img" "$1.mnt" "$1.mnt/$1" \
        blkcache -o "name=$escaped,log_file=$escaped.log,pid_file=pid" -- "$1.img" "$1.mnt"
    expect -s "$1.log"
}
for name in 'two  words ' 'a,b,ro' "it's \"quoted\"" $'new\nline\ttab' $'latin\xe9\xff' 'größe' \
    -dash 'a=b:c#d' '%s%n*' 'back\040slash'; do
    check every_name_may_be "$name"
done

json_gives_the_images_path_back() {
    local name=$'"größe" \\ \n.img'
    start_daemon mnt blkcache -f -o size=1M "$name" mnt
    expect "$(blkcachectl stats --json mnt | jq -r .image)" = "$PWD/$name"
}
check json_gives_the_images_path_back

paths_may_be_roundabout() {
    mkdir sub
    round_trip image ./mnt// mnt/./disk blkcache -o pid_file=sub/../pid ./sub/../image sub/../mnt/
}
check paths_may_be_roundabout

paths_may_be_symbolic_links() {
    ln -s image image-link
    ln -s mnt mnt-link
    round_trip image mnt-link mnt-link/disk blkcache -o pid_file=pid image-link mnt-link
}
check paths_may_be_symbolic_links

paths_may_be_long() {
    local deep
    deep=$(printf '%0200d/' {1..12})
    mkdir -p "$deep/mnt"
    round_trip "$deep/image" "$deep/mnt" "$deep/mnt/disk" \
        blkcache -o pid_file=pid "$deep/image" "$deep/mnt"
}
check paths_may_be_long

the_image_may_lie_under_the_mountpoint() {
    round_trip mnt/image mnt mnt/disk blkcache -o pid_file=pid mnt/image mnt
}
check the_image_may_lie_under_the_mountpoint

# A daemon that got the image as descriptor 1 or 2 would log into it.
with_closed_descriptors() {
    "$@" <&- >&- 2>&-
}

with_an_empty_environment() {
    env -i {A,UB,T}SAN_OPTIONS="$ASAN_OPTIONS" "$BLKCACHE_BUILD/$1" "${@:2}"
}

with_an_unknown_locale() {
    env LC_ALL=xx_YY.none LANG=xx_YY.none HOME=/nonexistent TMPDIR=/nonexistent "$@"
}

with_sigchld_ignored() {
    env --ignore-signal=CHLD "$@"
}

with_few_descriptors_and_no_locked_memory() {
    prlimit --nofile=32 --memlock=0 "$@"
}

it_starts() {
    round_trip image mnt mnt/disk "$1" blkcache -o pid_file=pid,log_level=debug image mnt
}
check it_starts with_closed_descriptors
check it_starts with_an_empty_environment
check it_starts with_an_unknown_locale
check it_starts with_sigchld_ignored
check it_starts with_few_descriptors_and_no_locked_memory

it_runs_in_the_foreground_with_closed_descriptors() {
    random_image 64K
    start_daemon mnt bash -c 'exec blkcache -f -o log_level=debug image mnt <&- >&- 2>&-'
    write_new 30000 1000
    unmount_image
    cmp image expected
}
check it_runs_in_the_foreground_with_closed_descriptors

it_outlives_the_reader_of_its_log() {
    local reader
    random_image 64K
    mkfifo pipe
    spawn cat pipe >/dev/null
    reader=$!
    start_daemon mnt bash -c "exec blkcache -f -o log_level=debug,$LAZY image mnt 2>pipe"
    kill "$reader"
    await exited "$reader"
    write_new 30000 1000
    unmount_image
    cmp image expected
}
check it_outlives_the_reader_of_its_log

modes_do_not_follow_the_umask() {
    start_daemon mnt bash -c "umask $1 && exec blkcache -f -o size=1M image mnt"
    expect "$(stat -c %a image) $(stat -c %a mnt/disk)" = '600 600'
}
check modes_do_not_follow_the_umask 000
check modes_do_not_follow_the_umask 277

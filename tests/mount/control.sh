#!/usr/bin/env bash
# What blkcachectl's commands share: progress on a terminal, and targets that are no use.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
# shellcheck source=tests/mount/support/control.sh
source "$support/control.sh"

# on_terminal COMMAND-LINE: runs it as $terminal, whose keyboard is descriptor 7.
on_terminal() {
    require script
    mkfifo keyboard
    exec 7<>keyboard
    touch screen
    SHELL=/bin/sh env --default-signal script -qec "exec $1" /dev/null <&7 >screen &
    terminal=$!
    track "$terminal"
}

# shown PATTERN [TIMES]
shown() {
    (($(tr '\r' '\n' <screen | grep -Ec -- "$1" || true) >= ${2:-1}))
}

# ends_erased [REST]: the command succeeds, and nothing but REST stays on the screen.
ends_erased() {
    wait "$terminal"
    expect "$(sed -E 's/\r$//; s/^.*\r {64}\r?$//' screen)" = "${1:-}"
}

writing_out_shows_its_progress() {
    nbd_image 4M
    mount_image "$LAZY"
    write_new 0 $((3 * MIB))
    freeze_server
    on_terminal "blkcachectl $1 mnt"
    await shown "^$1ing: 3M left to write, 0%" 2
    kill -CONT "$server"
    ends_erased
    cmp backing expected
    [[ $1 == flush ]] || await_exit 0
}
check writing_out_shows_its_progress flush
check writing_out_shows_its_progress unmount

a_failure_is_printed_on_a_clean_line() {
    faulty_image 1M EIO
    mount_image "$LAZY"
    write_new 0 "$PAGE"
    touch fail-writes
    on_terminal "blkcachectl unmount --force mnt"
    await exited "$terminal"
    shown '^unmounting: 4K left'
    grep -Eq $'\r {64}\rblkcachectl: mnt: unmounted; 4096 bytes were lost' screen
    await_exit 1
}
check a_failure_is_printed_on_a_clean_line

warming_shows_its_progress_and_what_it_leaves_out() {
    random_image 4M
    mount_image cache_size=1M
    on_terminal "blkcachectl warm mnt"
    ends_erased 'blkcachectl: mnt: loading the first 1M of 4M, which is what the cache holds'
    shown '^warming: 0B of 1M, 0%'
}
check warming_shows_its_progress_and_what_it_leaves_out

warming_can_be_interrupted() {
    nbd_image 32M --filter=delay rdelay=150ms
    mount_image
    on_terminal "blkcachectl warm mnt"
    await shown '^warming: [1-9][0-9.]*[KM] of 32M'
    printf '\3' >&7
    await exited "$terminal"
    stats_satisfy '.resident_pages > 0 and .resident_pages < 8192'
    await unmount mnt 2>/dev/null # the daemon finishes the piece that it has taken
    await_exit 0
}
check warming_can_be_interrupted

a_pipe_gets_nothing() {
    random_image 4M
    mount_image "cache_size=1M,$LAZY"
    silently blkcachectl warm mnt
    write_new 0 "$PAGE"
    silently blkcachectl flush mnt
    write_new 0 "$PAGE"
    silently blkcachectl unmount mnt
    await_exit 0
    cmp image expected
}
check a_pipe_gets_nothing

# every_command_says PATTERN TARGET...
every_command_says() {
    local target command
    for target in "${@:2}"; do
        for command in stats flush warm unmount; do
            refused 1 "$1" blkcachectl "$command" "$target"
        done
        refused 1 "$1" blkcachectl set "$target" k=3
    done
}

what_is_no_mount_gets_a_way_to_find_one() {
    touch file
    every_command_says 'not a blkcache mount.*findmnt' mnt mnt/ file /proc
    every_command_says 'no such file.*findmnt' mnt/disk
}
check what_is_no_mount_gets_a_way_to_find_one

a_dead_mount_gets_a_command_that_removes_it() {
    local advice
    "$1" "$2"
    ln -s "$2" link
    start_daemon "$2" blkcache -f -o size=1M image "$2"
    kill_daemon
    every_command_says 'daemon has died.*fusermount3 -u' "$2" "$2/" link "${@:3}"
    refused 1 'daemon has died' blkcachectl unmount --force "$2"
    refused 1 'daemon has died' blkcachectl stats --reset --interval 1 "$2"
    advice=${message#*run \"}
    bash -c "${advice%\" and mount*}"
    unmounted "$2"
}
check a_dead_mount_gets_a_command_that_removes_it mkdir folder folder/disk
check a_dead_mount_gets_a_command_that_removes_it touch "it's a \$file"

#!/usr/bin/env bash
# Servers that connect and then fail, and backlogs: no request waits without bound.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"

# serve_and_restart FLUSH-SCRIPT: a server of zeros, which is started again whenever it dies.
serve_and_restart() {
    # shellcheck disable=SC2016 # the inner shells expand these
    start_server env TMPDIR="$PWD" bash -c 'while rm -f socket; do "$@" || true; done' - \
        nbdkit --foreground --exit-with-parent --unix socket --pidfile server.pid eval \
        thread_model='echo parallel' get_size='echo 64M' \
        pread='head -c "$3" /dev/zero' pwrite='cat >/dev/null' flush="$1"
}

# shellcheck disable=SC2016 # nbdkit's shell expands it
readonly DIE='kill -KILL "$(cat server.pid)"'

mount_without_syncing() {
    start_daemon mnt blkcache -f -o "$1" "$uri" mnt
}

give_up_the_mount() {
    kill_daemon
    unmount -z mnt
}

a_miss_times_out_although_the_first_flush_is_unanswered() {
    mkfifo gate
    exec {gate}<>gate
    serve_and_restart 'read -r line <gate'
    mount_without_syncing timeout=1
    await counter_is connection = stalled
    fails_with 'input/output error' timeout 20 dd if=mnt/disk of=/dev/null count=1
    echo >&"$gate"
    await counter_is connection = connected
    read_at mnt/disk 0 "$PAGE" | cmp -n "$PAGE" - /dev/zero
}
check a_miss_times_out_although_the_first_flush_is_unanswered

# Each connection starts with a flush, so none lasts. A read may slip through; a sync cannot.
requests_end_although_no_connection_lasts() {
    serve_and_restart "$DIE"
    mount_without_syncing timeout=1
    await counter_is reconnections -ge 2
    status=0
    timeout 20 dd if=mnt/disk of=/dev/null count=1 2>/dev/null || status=$?
    expect "$status" -le 1
    fails_with 'input/output error' timeout 20 sync mnt/disk
    give_up_the_mount
}
check requests_end_although_no_connection_lasts

connections_that_keep_ending_do_not_flood_the_log() {
    serve_and_restart "$DIE"
    mount_without_syncing timeout=1
    await counter_is reconnections -ge 12
    give_up_the_mount
    expect "$(grep -c 'lost the connection' daemon.log)" = 10
}
check connections_that_keep_ending_do_not_flood_the_log

a_sync_times_out_although_reads_get_through() {
    serve_and_restart "[ ! -e crash ] || { sleep 0.1 && $DIE; }"
    mount_export "$LAZY,timeout=1,readahead=0"
    touch crash
    spawn bash -c 'while :; do dd if=mnt/disk of=/dev/null bs=4K; done 2>/dev/null'
    disown $!
    write_at mnt/disk $((60 * MIB)) /dev/zero bs=4K count=1
    fails_with 'input/output error' timeout 20 sync mnt/disk
    expect "$(counter dirty_pages)" = 1
    give_up_the_mount
}
check a_sync_times_out_although_reads_get_through

# The daemon holds six such writes at a time. If each six had a timeout of their own, the 128 would
# take longer than await does.
writes_that_queue_in_the_kernel_share_one_timeout() {
    require fio
    serve 1M --filter=truncate truncate=128M
    mount_export "$LAZY,timeout=2,cache_size=1M"
    end_server KILL
    spawn fio --name=backlog --filename=mnt/disk --rw=write --bs=1M --ioengine=libaio --direct=1 \
        --iodepth=128 --continue_on_error=all --output=fio.log &>/dev/null
    await exited $!
    grep -q 'total=128' fio.log
    give_up_the_mount
}
check writes_that_queue_in_the_kernel_share_one_timeout

a_mount_that_owes_nothing_ends_well_on_a_server_without_flush() {
    serve_forgetfully 1M
    mount_without_syncing timeout=1
    reads_right 0 "$PAGE"
    end_server KILL
    unmount_image
}
check a_mount_that_owes_nothing_ends_well_on_a_server_without_flush

# has_dirty_mapping PID KIB
has_dirty_mapping() {
    awk -v kib="$2" '/^[0-9a-f]+-/ { ours = /disk$/ } ours && /_Dirty:/ { dirty += $2 }
        END { exit dirty < kib }' "/proc/$1/smaps"
}

# The kernel drops a mapped page whose write has failed, so a last flush that works is not enough.
lost_mapped_changes_are_reported_at_the_end() {
    require fio
    serve 1M --filter=error error=EIO error-pwrite-rate=100% error-pwrite-file="$PWD/fail-writes"
    mount_export kernel_cache,cache_size=64K
    touch fail-writes
    spawn fio --name=mapped --thread --filename=mnt/disk --ioengine=mmap --rw=write --bs=128K \
        --thinktime=100s --output=fio.log
    disown $!
    await has_dirty_mapping $! 128
    kill "$daemon"
    await grep -q 'the last flush failed' daemon.log
    rm fail-writes
    await_exit 1
    grep -q 'error: changes made through a shared mapping were lost' daemon.log
}
check lost_mapped_changes_are_reported_at_the_end

swapped_arguments_show_no_secret() {
    refused 1 'IMAGE first' blkcache mnt 'nbds://keyholder:hunter2@localhost/'
    [[ $message != *hunter2* ]] || fail "it shows a secret: $message"
}
check swapped_arguments_show_no_secret

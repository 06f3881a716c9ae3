#!/usr/bin/env bash
# More threads receive while processors are idle. A stand-in for /proc/uptime says whether they are.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require fio

pretend_idleness() {
    local seconds=0
    mkfifo silence
    while :; do
        echo "1.00 $((seconds += $1)).00" 1<>uptime
        read -r -t 0.002 <>silence || true
    done
}

# mount_seeing IDLE-SECONDS-PER-TICK OPTIONS
mount_seeing() {
    [[ -n ${TEST_OUTER_MOUNTS:-} ]] || skip "this needs a mount namespace"
    (($(nproc) > 1)) || skip "this needs two processors"
    echo '1.00 0.00' >uptime
    pretend_idleness "$1" &
    track $!
    disown
    mount --bind uptime /proc/uptime
    mount_image "$2"
    umount --lazy /proc/uptime
}

run_fio() {
    fio --name=job --filename="${file:-mnt/disk}" --direct=1 --ioengine=libaio --iodepth=16 --numjobs=2 \
        --thread --size=4M --offset_increment=4M --randseed="${BLKCACHE_SEED:-1}" --minimal "$@" \
        >/dev/null
}

replies_by_thread() {
    local task
    for task in /proc/"$daemon"/task/*; do
        [[ $(<"$task/comm") != bc-fuse ]] || echo "$task $(grep wchar "$task/io")"
    done
}

# How many threads answer a load of hits, none of which makes its receiver wait.
receivers_of_hits() {
    replies_by_thread >before
    run_fio --rw=read --bs=256k --time_based --runtime=300ms
    replies_by_thread | grep -cvxFf before
}

has_helpers() {
    (($(receivers_of_hits) > 1))
}

a_saturated_receiver_gets_help_only_from_idle_processors() {
    random_image 8M
    mount_seeing "$1" readahead=0
    cmp mnt/disk expected
    if (($1 > 0)); then
        await has_helpers
    else
        expect "$(receivers_of_hits)" = 1
    fi
    cmp mnt/disk expected
}
check a_saturated_receiver_gets_help_only_from_idle_processors 0
check a_saturated_receiver_gets_help_only_from_idle_processors 1

several_receivers_keep_the_data_right() {
    local verify=(--rw=randwrite '--bsrange=512-256k' --verify=crc32c --verify_fatal=1
        --verify_state_save=0)
    truncate -s 8M image
    mount_seeing 1 "cache_size=$1"
    run_fio "${verify[@]}" --loops=8
    unmount_image
    file=image run_fio "${verify[@]}" --loops=8 --verify_only --direct=0
}
check several_receivers_keep_the_data_right 32M
check several_receivers_keep_the_data_right 4M

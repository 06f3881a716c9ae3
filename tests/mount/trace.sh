#!/usr/bin/env bash
# trace=PATH, and the live miss-ratio curve against a replay of the recording.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require fio jq

the_recording_lists_each_request() {
    random_image 1000000
    seq 1000 >iolog
    mount_image trace=iolog
    write_new 5000 300 oflag=dsync
    reads_right 999000 4096
    fallocate --punch-hole --offset 8192 --length 4096 mnt/disk
    unmount_image
    diff - iolog <<EOF
fio version 2 iolog
disk add
disk open
disk write 5000 300
disk sync 0 0
disk read 999000 1000
disk trim 8192 4096
disk sync 0 0
disk close
EOF
}
check the_recording_lists_each_request

load() {
    fio --name=load --filename=mnt/disk --direct=1 --bs=4k --rw=randrw --output=fio.log "$@"
}

fio_and_replay_both_accept_it() {
    local accesses
    mount_image size=8M,trace=iolog
    expect "$(stat -c %a iolog)" = 600
    load --ioengine=libaio --iodepth=8 --bsrange=512-64k --fsync=100
    accesses=$(($(counter hits) + $(counter misses)))
    unmount_image
    expect "$(blkcachectl replay --json --cache-size 1M --policy lru iolog | jq '.[0].accesses')" \
        = "$accesses"
    truncate --size 8M disk
    fio --name=again --read_iolog=iolog --output-format=json --output=again.json
    expect "$(jq '.jobs[0] | .read.total_ios + .write.total_ios' again.json)" \
        = "$(grep -cE ' (read|write) ' iolog)"
}
check fio_and_replay_both_accept_it

a_full_disk_ends_the_recording_and_not_the_mount() {
    require_root
    mkdir small
    mount -t tmpfs -o size=16K none small
    mount_image size=8M,trace=small/iolog
    load --verify=crc32c
    await grep -q 'trace ends' daemon.log
    load --verify=crc32c
    unmount_image
    expect "$(grep -c 'warn: .*trace.*No space' daemon.log) $(grep -c trace daemon.log)" = '1 1'
    expect "$(tail -c 6 small/iolog | tr '\n' '|')" = ' 4096|'
    blkcachectl replay --cache-size 1M small/iolog >/dev/null
}
check a_full_disk_ends_the_recording_and_not_the_mount

it_is_never_written_over_another_file_of_the_mount() {
    random_image 1M
    mkdir -p mnt
    ln image alias
    refused 1 'image itself' blkcache -o trace=alias image mnt
    refused 1 'also the log_file' blkcache -o trace=both,log_file=both image mnt
    refused 1 'also the pid_file' blkcache -o trace=both,pid_file=./both image mnt
    refused 1 'No such file' blkcache -o trace=missing/iolog image mnt
    cmp image expected
    expect ! -e both
    unmounted mnt
}
check it_is_never_written_over_another_file_of_the_mount

the_curve_is_close_to_a_replay_of_the_recording() {
    mount_image "size=256M,cache_size=8M,image_io=buffered,trace=iolog,policy=$1"
    blkcachectl stats mnt | grep 'too few requests' >/dev/null
    load --random_distribution=zipf:0.9 --io_size=200M --ioengine=libaio --iodepth=8
    blkcachectl stats mnt >text
    grep -Eq '^Doubling the cache .* from [0-9.]+% to [0-9.]+%, and halving it to [0-9.]+%' text
    blkcachectl stats --json mnt | jq .miss_ratio_curve >live
    unmount_image
    blkcachectl replay --json --policy "$1" iolog \
        --cache-size "$(jq -r 'map(.cache_bytes) | join(",")' live)" >exact
    jq -e --slurp 'transpose | map(.[0].miss_ratio - .[1].misses / .[1].accesses | fabs) |
        debug | length == 7 and add / length <= 0.03' live exact >/dev/null
    expect "$(jq -c 'map(.cache_bytes / 1048576)' live)" = '[1,2,4,8,16,32,64]'
}
check the_curve_is_close_to_a_replay_of_the_recording adaptive
sanitized || check the_curve_is_close_to_a_replay_of_the_recording lru

no_output_is_written_over_an_image_in_use() {
    random_image 1M
    mount_image
    mkdir second
    refused 1 'image that is in use' blkcache -o "size=1M,$1=image" other second
    cp image copy
    attach_loop copy
    refused 1 'image itself' blkcache -o "$1=copy" "$loop" second
    detach_loop
    cmp image expected
    cmp copy expected
    expect ! -e other
}
check no_output_is_written_over_an_image_in_use trace
check no_output_is_written_over_an_image_in_use log_file
check no_output_is_written_over_an_image_in_use pid_file

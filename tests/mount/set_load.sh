#!/usr/bin/env bash
# blkcachectl set under load, and the memory that it gives back.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require fio

load=(fio --name=verify --rw=randwrite --bsrange=512-128k --ioengine=libaio --iodepth=16
    --numjobs=2 --thread --size=4M --offset_increment=4M --verify=crc32c --verify_fatal=1
    --verify_state_save=0 --output=fio.log)

change_something() {
    local sizes=(64K 4M 200K 1M 2M) modes=(writeback writeback writethrough)
    blkcachectl set mnt "cache_size=${sizes[RANDOM % ${#sizes[@]}]}" \
        "policy=${policies[RANDOM % ${#policies[@]}]}" "k=$((RANDOM % 4 + 1))" \
        "write_mode=${modes[RANDOM % 3]}" "dirty_ratio=$((RANDOM % 100 + 1))" \
        "readahead=$((RANDOM % 3))M" "spin=$((RANDOM % 2 * 50))"
}

# Each pass has a seed of its own, so that an earlier pass's data does not verify.
nothing_is_lost_while_the_settings_keep_changing() {
    local seed=${BLKCACHE_SEED:-1} changes=0 writer
    echo "seed $seed"
    RANDOM=$seed
    mount_image "size=8M,cache_size=1M,io_engine=$1"
    while ((changes < 25)); do
        spawn "${load[@]}" --filename=mnt/disk --direct=1 --randseed=$((++seed))
        writer=$!
        await counter_is file_writes -gt 0
        while running "$writer"; do
            change_something
            changes=$((changes + 1))
        done
        wait "$writer"
        blkcachectl stats --reset mnt >/dev/null
    done
    unmount_image
    "${load[@]}" --filename=image --randseed="$seed" --verify_only
}
for engine in "${engines[@]}"; do
    check nothing_is_lost_while_the_settings_keep_changing "$engine"
done

resident_mib() {
    awk '$1 == "VmRSS:" { print int($2 / 1024) }' "/proc/$daemon/status"
}

shrinking_gives_the_memory_back() {
    mount_image size=256M,cache_size=256M
    dd if=mnt/disk of=/dev/null bs=1M status=none
    expect "$(resident_mib)" -ge 256
    blkcachectl set mnt cache_size=16M
    expect "$(counter resident_pages)" -le 4096
    expect "$(resident_mib)" -lt 64
}
# A sanitizer's shadow memory would be counted too.
[[ ${CFLAGS:-} == *-fsanitize=* ]] || check shrinking_gives_the_memory_back

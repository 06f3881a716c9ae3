#!/usr/bin/env bash
# Four verifying fio jobs pass on the file, and again on the image.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require fio

quarter=$((4 * MIB))
! sanitized || quarter=$((2 * MIB))

# run_fio FILE [OPTION]...: each job has its own quarter of the file.
run_fio() {
    fio --name=verify --filename="$1" --rw=randwrite --bsrange=512-256k --ioengine=libaio \
        --iodepth=32 --numjobs=4 --thread --size="$quarter" --offset_increment="$quarter" \
        --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed="${BLKCACHE_SEED:-1}" \
        --minimal "${@:2}" >/dev/null
}

verification_fails_on_a_blank_image() {
    truncate -s $((4 * quarter)) image
    fails_with 'bad magic' run_fio image --verify_only
}
check verification_fails_on_a_blank_image

fio_verifies() {
    truncate -s $((4 * quarter)) image
    mount_image "policy=$1,io_engine=$2,cache_size=$3"
    run_fio mnt/disk --direct=1
    unmount_image
    run_fio image --verify_only
}

for policy in "${policies[@]}"; do
    for engine in "${engines[@]}"; do
        check fio_verifies "$policy" "$engine" 1M
        check fio_verifies "$policy" "$engine" 64K
    done
done

#!/usr/bin/env bash
# What dd writes comes back, with every policy and engine, through caches far too small for it.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

bytes=$((32 * MIB))
! sanitized || bytes=$((6 * MIB))
random_file "$TEST_SCRATCH/input" "$bytes"

dd_round_trip() {
    truncate -s "$bytes" image
    mount_image "policy=$1,io_engine=$2,cache_size=$3"
    expect "$(counter policy)" = "$1"
    expect "$(counter io_engine)" = "$2"
    dd if="$TEST_SCRATCH/input" of=mnt/disk bs=1M status=none
    dd if=mnt/disk bs=128K status=none | cmp - "$TEST_SCRATCH/input"
    expect "$(counter evictions)" -gt $((bytes / PAGE))
    expect "$(counter resident_pages)" -le "$(counter frames)"
    unmount_image
    cmp image "$TEST_SCRATCH/input"
}

for policy in "${policies[@]}"; do
    for engine in "${engines[@]}"; do
        check dd_round_trip "$policy" "$engine" 1M
        check dd_round_trip "$policy" "$engine" 64K
    done
done

# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# What a miss costs on a fast local disk. No job touches a block twice.

define_job miss-write-32 "4 KiB random write, depth 32, with fsync" \
    --rw=randwrite --ioengine=libaio --iodepth=32 --end_fsync=1

define_section near "Misses: a local 1280M image, a 32M cache"
define_rows "read-1 read-32 miss-write-32 sync-write" "blkcache image-direct"
not_in_quick '@(read-*|sync-write)/*'

measure_near() {
    local job
    data_image 1280M
    for job in "${@:2}"; do
        start_contender "$1" images/1280M 32M
        run_job "$job"
        record "$job" rate "$rate"
        stop_daemons
    done
}

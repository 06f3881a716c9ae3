# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# What a mount costs: latency during a flush, time to mount, memory, and processor time when idle.

define_job latency "4 KiB read hits during an fsync"
define_section flush "Latency during a flush"
define_rows latency blkcache

define_job small "1G image, 64M cache"
define_job large-image "1T image, 64M cache"
define_job large-cache "1G image, large cache"
define_section mount "Time to mount"
define_rows "small large-image large-cache" blkcache

define_section memory "Peak memory, by the sizes of image and cache"
define_rows "1G-64M 1G-640M 1T-64M 1T-640M" blkcache
first_round_only '*'
not_in_quick '*-640M/*'

define_job idle "After a busy spell"
define_section idle "Processor time of an idle mount"
define_rows idle blkcache
first_round_only '*'

# record_latency JOB PREFIX COMMAND...: reads the first 32M while the command runs.
record_latency() {
    local figures p99 reads duration
    figures=$(bounded "$build/bench-latency" "$file" 8192 "${@:3}")
    read -r p99 reads duration <<<"$figures"
    record "$1" "$2_p99_us" "$p99"
    record "$1" "$2_reads" "$reads"
    record "$1" "$2_ms" "$duration"
}

# Dirties the 224M that are not read, which is too little to start the cleaner. The two options
# keep those pages dirty until the fsync.
measure_flush() {
    local dirty_pages
    data_image 256M
    start_contender "$1" images/256M 1G flush_on_close=no dirty_expire=0
    warm_file
    record_latency "$2" usual sleep "${milliseconds}e-3"
    run_fio --rw=write --bs=1M --offset=32M
    dirty_pages=$(blkcache_stats dirty_pages)
    ((dirty_pages >= 128 * 256)) || die "only $dirty_pages pages are dirty"
    record "$2" dirty_mib $((dirty_pages / 256))
    record_latency "$2" flush sync "$file"
    stop_daemons
}

ratios_flush() {
    ratio_row "99th percentile, against no flush" flush/latency/blkcache/{flush,usual}_p99_us
}

# A sample is the median of five.
measure_mount() {
    local job image cache command microseconds
    mkdir -p mounts/front
    for job in "${@:2}"; do
        image=1G cache=64M
        case $job in
        large-image) image=1T ;;
        large-cache) cache=$(large_cache_size) ;;
        esac
        truncate --size=$image images/sparse
        blkcache_command images/sparse "$cache" log_file=daemons.log
        microseconds=$(for _ in 1 2 3 4 5; do
            microseconds_taken "${command[@]}"
            bounded "$programs/blkcachectl" unmount mounts/front
        done | sort -n | sed -n 3p)
        record "$job" mount_ms "$(calculate "$microseconds / 1e3")"
        rm images/sparse
    done
}

ratios_mount() {
    ratio_row "A large image against a small one" mount/{large-image,small}/blkcache/mount_ms
    ratio_row "A large cache against a small one" mount/{large-cache,small}/blkcache/mount_ms
}

# A job is named IMAGE-CACHE. Reads from all over the image fill the cache and whatever remembers
# evicted pages; then a cacheful of writes keeps 32 MiB in flight.
measure_memory() {
    local job cache_bytes frames resident
    local load=(--bs=1M --ioengine=libaio --iodepth=32 --randrepeat=0)
    for job in "${@:2}"; do
        cache_bytes=$(numfmt --from=iec "${job#*-}")
        truncate --size="${job%-*}" images/sparse
        start_contender "$1" images/sparse "${job#*-}"
        run_fio "${load[@]}" --rw=randread --io_size=$((cache_bytes * (quick ? 1 : 3)))
        frames=$(blkcache_stats frames)
        resident=$(blkcache_stats resident_pages)
        ((resident * 100 >= frames * 95)) || die "$job: the cache did not fill"
        run_fio "${load[@]}" --rw=randwrite --io_size=$((quick ? 64 << 20 : cache_bytes))
        record "$job" peak_mib "$(peak_mib)"
        stop_daemons
        rm images/sparse
    done
}

# The mount has just been busy, so that any polling or timer that fails to stop shows.
measure_idle() {
    local idle_ms=$((milliseconds * 10)) before after
    data_image 128M
    start_contender "$1" images/128M 1G
    run_job mix-4
    sleep 0.5
    before=$(daemon_nanoseconds)
    sleep "${idle_ms}e-3"
    after=$(daemon_nanoseconds)
    record "$2" cpu_us_per_s "$(calculate "($after - $before) / $idle_ms")"
    stop_daemons
}

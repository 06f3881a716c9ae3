# shellcheck shell=bash
# shellcheck disable=SC2034 # the scripts that source this file read its variables
# The sections. measure_SECTION CONTENDER JOB... takes one sample of each job, and leaves no daemon
# running and no write pending.

sections=()
declare -A section_contenders section_jobs

# define_section NAME CONTENDERS JOBS
define_section() {
    sections+=("$1")
    section_contenders[$1]=$2
    section_jobs[$1]=$3
}

# Reads come before writes, so that no job shares the machine with an earlier one's write-back.
define_section hits "blkcache-nospin blkcache floor ${peers[*]} image-direct image-cached" \
    "read-1 read-32 read-seq write-1 write-32 mix-4 write-seq"
define_section slow "blkcache uncached" "cold-seq cold-random zipf dd"
define_section remote "blkcache fio-nbd ${remote_peers[*]}" "${section_jobs[slow]}"
define_section kernel-cache "blkcache-kernel image-cached" read-1
define_section library "guard pread" "threads-1 threads-2"
define_section scale "POLICY-x1 POLICY-x10" "read-1 read-32"
define_section flush blkcache latency
define_section mount "small large-image large-cache" mount
define_section memory blkcache "1G-64M 1G-640M 1T-64M 1T-640M"
define_section idle blkcache idle

# These hardly vary from one round to the next.
single_round_sections=(memory idle)

# Set by run.sh and the jobs.
declare build quick milliseconds samples section round requests rate file
declare -a peers remote_peers daemon_pids daemon_names

# Gives the scale section its contenders, which only a built blkcache can name.
expand_policies() {
    local policies policy contenders=()
    policies=$(blkcache_policies)
    for policy in $policies; do
        contenders+=("${section_contenders[scale]//POLICY/$policy}")
    done
    section_contenders[scale]=${contenders[*]}
}

# record JOB CONTENDER METRIC VALUE
record() {
    [[ $4 =~ ^[0-9]+(\.[0-9]+)?$ ]] || die "$section, $2, $1: no figure for $3"
    printf '%s\t%s\t%s\t%s\t%s\t%s\n' "$section" "$1" "$2" "$3" "$round" "$4" >>"$samples"
}

# data_image SIZE: makes images/SIZE, once, from random bytes with no holes.
data_image() {
    [[ ! -f images/$1 ]] || return 0
    fio --name=fill --filename="images/$1" --size="$1" --rw=write --bs=1M --refill_buffers \
        --direct=1 --end_fsync=1 >/dev/null
}

# A cache of 10G, which blkcache refuses on a machine with less memory than that.
large_cache_size() {
    awk '$1 == "MemTotal:" { print ($2 < 10 * 2^20 ? int($2 / 1024) "M" : "10G") }' /proc/meminfo
}

daemon_nanoseconds() {
    "$build/bench-cputime" "${daemon_pids[@]}"
}

# measure_hit_jobs CONTENDER JOB...: warms the running contender and measures it.
measure_hit_jobs() {
    local contender=$1 job misses before after
    warm_file
    [[ ${daemon_names[*]} != blkcache ]] || misses=$(blkcache_stats misses)
    for job in "${@:2}"; do
        before=$(daemon_nanoseconds)
        run_job "$job" --time_based
        after=$(daemon_nanoseconds)
        record "$job" "$contender" rate "$rate"
        if ((${#daemon_pids[@]} > 0)); then
            record "$job" "$contender" cpu_us "$(calculate "($after - $before) / 1e3 / $requests")"
        fi
    done
    if [[ -v misses && $(blkcache_stats misses) != "$misses" ]]; then
        die "$section, $contender: the warm cache had misses"
    fi
    stop_daemons
}

measure_hits() {
    data_image 128M
    start_contender "$1" images/128M 1G
    measure_hit_jobs "$@"
}

measure_kernel_cache() {
    measure_hits "$@"
}

measure_scale() {
    local image=128M cache=1G
    if [[ $1 == *-x10 ]]; then
        image=1280M
        cache=$(large_cache_size)
    fi
    data_image $image
    start_contender blkcache images/$image "$cache" "policy=${1%-x*}"
    measure_hit_jobs "$@"
}

# warm_zipf CONTENDER: 100,000 requests touch about twice as many pages as the cache holds.
warm_zipf() {
    local limit=$((milliseconds * 10))
    # It fills its cache one page, and one delay, at a time.
    [[ $1 != nbdkit-4K ]] || limit=$((limit * 3))
    run_job zipf --io_size=400M --runtime=${limit}ms
    # nbdfuse flushes only after a close has returned, which would hold up the measured run.
    bounded sync "$file"
}

run_slow_job() {
    case $1 in
    dd) run_dd state/dd-input ;;
    # Closing the file after warming cleaned the cache; the ramp dirties it again.
    zipf) run_job zipf --time_based --ramp_time=$((milliseconds / 2))ms ;;
    *) run_job "$1" ;;
    esac
}

# run_counted_slow_job JOB CONTENDER: also records what blkcache did meanwhile.
run_counted_slow_job() {
    local counters=(hits misses image_reads image_writes pages_read pages_written)
    local before after index
    local -A change
    before=$(blkcache_stats "${counters[@]}")
    run_slow_job "$1"
    after=$(blkcache_stats "${counters[@]}")
    for index in "${!counters[@]}"; do
        change[${counters[index]}]=$(($(cut -f $((index + 1)) <<<"$after") -
            $(cut -f $((index + 1)) <<<"$before")))
        record "$1" "$2" "${counters[index]}" "${change[${counters[index]}]}"
    done
    record "$1" "$2" hit_percent \
        "$(calculate "100 * ${change[hits]} / (${change[hits]} + ${change[misses]})")"
}

# measure_slow_jobs CONTENDER JOB...: every job gets a new server and a new mount, so that a cold
# one finds nothing cached.
measure_slow_jobs() {
    local contender=$1 job
    data_image 256M
    for job in "${@:2}"; do
        "start_${section}_contender" "$contender" images/256M 32M
        [[ $job != dd ]] || head -c 8M /dev/urandom >state/dd-input
        [[ $job != zipf ]] || contains "$contender" uncached fio-nbd || warm_zipf "$contender"
        if [[ $contender == blkcache ]]; then
            run_counted_slow_job "$job" "$contender"
        else
            run_slow_job "$job"
        fi
        record "$job" "$contender" rate "$rate"
        stop_daemons
    done
}

measure_slow() {
    measure_slow_jobs "$@"
}

measure_remote() {
    local job
    # The peers differ in one setting, so one of them shows that all work.
    ((!quick)) || ! contains "$1" nbdkit-4K nbdkit-256K || return 0
    for job in "${@:2}"; do
        # dd needs a file.
        [[ $1/$job == fio-nbd/dd ]] || measure_slow_jobs "$1" "$job"
    done
}

measure_library() {
    local job
    data_image 128M
    for job in "${@:2}"; do
        rate=$(bounded "$build/bench-library" "$1" images/128M "${job#threads-}" "$milliseconds")
        record "$job" "$1" rate "$rate"
    done
}

# record_latency JOB CONTENDER PREFIX COMMAND...: reads the first 32M while the command runs.
record_latency() {
    local figures p99 reads duration
    figures=$(bounded "$build/bench-latency" "$file" 8192 "${@:4}")
    read -r p99 reads duration <<<"$figures"
    record "$1" "$2" "$3_p99_us" "$p99"
    record "$1" "$2" "$3_reads" "$reads"
    record "$1" "$2" "$3_ms" "$duration"
}

# Dirties the 224M that are not read, which is too little to start the cleaner. The two options
# keep those pages dirty until the fsync.
measure_flush() {
    local dirty_pages
    data_image 256M
    start_contender "$1" images/256M 1G flush_on_close=no dirty_expire=0
    warm_file
    record_latency "$2" "$1" usual sleep "${milliseconds}e-3"
    run_fio --rw=write --bs=1M --offset=32M
    dirty_pages=$(blkcache_stats dirty_pages)
    ((dirty_pages >= 128 * 256)) || die "flush: only $dirty_pages pages are dirty"
    record "$2" "$1" dirty_mib $((dirty_pages / 256))
    record_latency "$2" "$1" flush sync "$file"
    stop_daemons
}

measure_mount() {
    local image=1G cache=64M command microseconds repeat
    case $1 in
    large-image) image=1T ;;
    large-cache) cache=$(large_cache_size) ;;
    esac
    truncate --size=$image images/sparse
    mkdir -p mounts/front
    blkcache_command images/sparse "$cache" log_file=daemons.log
    for ((repeat = 0; repeat < 5; repeat++)); do
        microseconds=$(microseconds_taken "${command[@]}")
        bounded "$build/blkcachectl" unmount mounts/front
        record "$2" "$1" mount_ms "$(calculate "$microseconds / 1e3")"
    done
    rm images/sparse
}

# A job is named IMAGE-CACHE. Reads from all over the image fill the cache and whatever remembers
# evicted pages; then a cacheful of writes keeps 32 MiB in flight.
measure_memory() {
    local job cache_bytes frames resident peak_kib
    local load=(--bs=1M --ioengine=libaio --iodepth=32 --randrepeat=0)
    for job in "${@:2}"; do
        cache_bytes=$(numfmt --from=iec "${job#*-}")
        truncate --size="${job%-*}" images/sparse
        start_contender "$1" images/sparse "${job#*-}"
        run_fio "${load[@]}" --rw=randread --io_size=$((cache_bytes * (quick ? 1 : 3)))
        frames=$(blkcache_stats frames)
        resident=$(blkcache_stats resident_pages)
        ((resident * 100 >= frames * 95)) || die "memory, $job: the cache did not fill"
        run_fio "${load[@]}" --rw=randwrite --io_size=$((quick ? 64 << 20 : cache_bytes))
        peak_kib=$(awk '$1 == "VmHWM:" { print $2 }' "/proc/${daemon_pids[-1]}/status")
        record "$job" "$1" peak_mib "$(calculate "$peak_kib / 1024")"
        record "$job" "$1" limit_mib "$(calculate "1.05 * $cache_bytes / 2^20 + 32")"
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
    record "$2" "$1" cpu_us_per_s "$(calculate "($after - $before) / $idle_ms")"
    stop_daemons
}

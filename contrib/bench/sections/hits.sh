# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# Requests that the cache can answer from memory.

# Reads come before writes, so that no job shares the machine with an earlier one's write-back.
define_section hits "Hits: a 128M image in a 1G cache"
define_rows "read-1 read-32 read-seq read-seq-2 write-1 write-32 mix-4 write-seq" "blkcache floor"
define_rows "read-1 read-32 read-seq write-1 write-32 mix-4 write-seq" \
    "${peers[*]} image-direct image-cached"
define_rows "read-1 write-1" blkcache-nospin
first_round_only nbdkit rclone

define_section kernel-cache "Buffered hits"
define_rows read-1 "blkcache-kernel image-cached"

define_section library "Hits in the library: a read guard, and a 4 KiB pread"
define_rows "threads-1 threads-2" "guard pread"

define_section volume "4 KiB hits at the volume's interface"
define_rows "threads-1 threads-2" "volume-random volume-sequential"

define_section scale "Hits with each policy, and with image and cache ten times as large"
first_round_only '*'

# define_scale_rows POLICY...: only a built blkcache can name them.
define_scale_rows() {
    local section=scale policy
    for policy; do
        define_rows "read-1 read-32" "$policy-x1 $policy-x10"
    done
}

# measure_hit_jobs CONTENDER JOB...: warms the running contender and measures it.
measure_hit_jobs() {
    local job misses before after
    warm_file
    [[ " ${daemon_names[*]}" != *" blkcache" ]] || misses=$(blkcache_stats misses)
    for job in "${@:2}"; do
        before=$(daemon_nanoseconds)
        run_job "$job" --time_based
        after=$(daemon_nanoseconds)
        record "$job" rate "$rate"
        if ((${#daemon_pids[@]} > 0)); then
            record "$job" cpu_us "$(calculate "($after - $before) / 1e3 / $requests")"
        fi
    done
    if [[ -v misses && $(blkcache_stats misses) != "$misses" ]]; then
        die "the warm cache had misses"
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

can_run_scale() {
    blkcache_policies | tr ' ' '\n' | grep -x -- "${1%-x*}" >/dev/null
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

ratios_scale() {
    local contender job
    for contender in $(measured_contenders scale); do
        [[ $contender == *-x10 ]] || continue
        for job in read-1 read-32; do
            ratio_row "${contender%-x10}, ten times as large: ${job_titles[$job]}" \
                "scale/$job/$contender/rate" "scale/$job/${contender%0}/rate"
        done
    done
}

# measure_threads PROGRAM MODE JOB...
measure_threads() {
    local job
    data_image 128M
    for job in "${@:3}"; do
        rate=$(bounded "$programs/$1" "$2" images/128M "${job#threads-}" "$milliseconds")
        record "$job" rate "$rate"
    done
}

measure_library() {
    measure_threads bench-library "$@"
}

ratios_library() {
    ratio_row "Two threads against one" library/threads-{2,1}/guard/rate
}
can_run_volume() {
    [[ -x $programs/bench-volume ]]
}

measure_volume() {
    measure_threads bench-volume "${1#volume-}" "${@:2}"
}

ratios_volume() {
    local order
    for order in random sequential; do
        ratio_row "Two threads against one, $order" volume/threads-{2,1}/volume-$order/rate
    done
}

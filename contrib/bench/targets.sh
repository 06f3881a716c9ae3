# shellcheck shell=bash
# The targets. A figure is named SECTION/JOB/CONTENDER/METRIC. report.sh provides:
#
#   target TITLE UNIT FIGURE BASELINE-TITLE BASELINE RELATION RATIO
#   absolute_target TITLE UNIT FIGURE LIMIT

declare -A job_titles contender_titles median section_jobs
declare -a peers remote_peers

# fastest SECTION JOB PEER...: prints its name, or any peer's if none was measured.
fastest() {
    local peer
    for peer in "${@:3}"; do
        echo "${median[$1/$2/$peer/rate]:-0} $peer"
    done | sort -g | tail -n 1 | cut -d ' ' -f 2
}

# rate_target SECTION JOB BASELINE-CONTENDER RELATION RATIO
rate_target() {
    target "${job_titles[$2]}" "$(rate_unit "$2")" "$1/$2/blkcache/rate" \
        "${contender_titles[$3]}" "$1/$2/$3/rate" "$4" "$5"
}

hit_targets() {
    local row job
    for row in read-1:1.2 write-1:1.2 read-32:1.0 write-32:1.0 mix-4:1.0 read-seq:0.8 \
        write-seq:0.7; do
        job=${row%:*}
        rate_target hits "$job" floor '>=' "${row#*:}"
        rate_target hits "$job" "$(fastest hits "$job" "${peers[@]}")" '>' 1
        [[ $job != read-1 ]] || rate_target hits "$job" qemu '>=' 2
    done
}

slow_targets() {
    local row
    for row in cold-seq:40 cold-random:0.9 zipf:4 dd:30; do
        rate_target slow "${row%:*}" uncached '>=' "${row#*:}"
    done
}

remote_targets() {
    local job
    rate_target remote cold-random fio-nbd '>=' 0.8
    for job in cold-seq zipf dd; do
        rate_target remote "$job" "$(fastest remote "$job" "${remote_peers[@]}")" '>' 1
    done
}

measured_policies() {
    awk '$1 == "scale" && sub(/-x10$/, "", $3) && !seen[$3]++ { print $3 }' medians.tsv
}

scale_targets() {
    local policy job
    for policy in $(measured_policies); do
        for job in read-1 read-32; do
            target "$policy: ${job_titles[$job]}" IOPS "scale/$job/$policy-x10/rate" \
                "128M image, 1G cache" "scale/$job/$policy-x1/rate" '>=' 0.85
        done
    done
}

memory_targets() {
    local job
    for job in ${section_jobs[memory]}; do
        target "${job%-*} image, ${job#*-} cache" MiB "memory/$job/blkcache/peak_mib" \
            "1.05 × cache + 32 MiB" "memory/$job/blkcache/limit_mib" '<' 1
    done
}

other_targets() {
    local size
    # "No longer", and below "none", each with room for the noise of the measurement.
    for size in image cache; do
        target "Mounting, large $size" ms "mount/mount/large-$size/mount_ms" \
            "1G image, 64M cache" mount/mount/small/mount_ms '<=' 1.2
    done
    target "99th percentile of a read hit, during a flush" µs flush/latency/blkcache/flush_p99_us \
        "no flush" flush/latency/blkcache/usual_p99_us '<=' 5
    absolute_target "Processor time of an idle mount" µs/s idle/idle/blkcache/cpu_us_per_s 10
    target "Buffered 4 KiB random read, kernel_cache" IOPS \
        kernel-cache/read-1/blkcache-kernel/rate \
        "${contender_titles[image-cached]}" kernel-cache/read-1/image-cached/rate '>=' 0.9
    target "Library: read guard, one thread" hits/s library/threads-1/guard/rate \
        "4 KiB pread" library/threads-1/pread/rate '>=' 5
    target "Library: read guard, two threads" hits/s library/threads-2/guard/rate \
        "one thread" library/threads-1/guard/rate '>=' 1.6
}

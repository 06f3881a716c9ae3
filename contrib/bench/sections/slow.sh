# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# An image with 1 ms of latency: as a file, and as an NBD server.

define_section slow "A slow file: 256M with 1 ms of latency, a 32M cache"
define_rows "cold-seq cold-random zipf dd" "blkcache uncached"

define_section remote "An NBD server: 256M with 1 ms of latency, a 32M cache"
define_rows "cold-seq cold-random zipf" "blkcache fio-nbd ${remote_peers[*]}"
define_rows dd "blkcache ${remote_peers[*]}"
first_round_only "${remote_peers[@]}"
not_in_quick '*/nbdkit-4K' '*/nbdkit-256K' '@(cold-random|dd)/*'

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

# run_counted_slow_job JOB: also records what blkcache did meanwhile.
run_counted_slow_job() {
    local counters=(hits misses image_reads image_writes pages_read pages_written)
    local before after index
    local -A change
    before=$(blkcache_stats "${counters[@]}")
    run_slow_job "$1"
    record "$1" rate "$rate"
    after=$(blkcache_stats "${counters[@]}")
    for index in "${!counters[@]}"; do
        change[${counters[index]}]=$(($(cut -f $((index + 1)) <<<"$after") -
            $(cut -f $((index + 1)) <<<"$before")))
        record "$1" "${counters[index]}" "${change[${counters[index]}]}"
    done
    record "$1" hit_percent \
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
            run_counted_slow_job "$job"
        else
            run_slow_job "$job"
            record "$job" rate "$rate"
        fi
        stop_daemons
    done
}

measure_slow() {
    measure_slow_jobs "$@"
}

measure_remote() {
    measure_slow_jobs "$@"
}

# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# The sections. Each file in sections/ defines some, with these functions:
#
#   measure_SECTION CONTENDER JOB...  records one sample of each job, and leaves no daemon running
#                                     and no write pending
#   can_run_SECTION CONTENDER         optional: whether the baseline's build has what it takes
#   ratios_SECTION                    optional: calls ratio_row for ratios between different jobs

sections=()
declare -A section_titles section_contenders section_jobs rows
# For a SECTION/CONTENDER whose usual title would mislead.
declare -A section_contender_titles
first_round_patterns=
not_quick_patterns=

# define_section NAME TITLE
define_section() {
    section=$1
    sections+=("$1")
    section_titles[$1]=$2
    section_contenders[$1]=
    section_jobs[$1]=
}

# define_rows JOBS CONTENDERS: each of these runs each job. The results hold a job's first
# contender against the others.
define_rows() {
    local job contender
    for job in $1; do
        contains "$job" "${section_jobs[$section]}" || section_jobs[$section]+=" $job"
        for contender in $2; do
            contains "$contender" "${section_contenders[$section]}" ||
                section_contenders[$section]+=" $contender"
            rows[$section/$job/$contender]=yes
        done
    done
}

# first_round_only LABEL-PATTERN...: for contenders that hardly vary, or are far behind.
first_round_only() {
    local pattern
    for pattern; do
        first_round_patterns+=,$section/$pattern
    done
}

# not_in_quick JOB/CONTENDER-PATTERN...: for rows that take long, and run nothing that others do not.
not_in_quick() {
    local pattern
    for pattern; do
        not_quick_patterns+=,$section/$pattern
    done
}

# record JOB METRIC VALUE: for the contender that is being measured.
record() {
    [[ $3 =~ ^[0-9]+(\.[0-9]+)?$ ]] || die "$1: no figure for $2"
    printf '%s\t%s\t%s\t%s\t%s\t%s\n' "$section" "$1" "$label" "$2" "$round" "$3" >>"$samples"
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

# peak_mib [PID]: the largest resident size that it, or the newest daemon, has had.
peak_mib() {
    awk '$1 == "VmHWM:" { printf "%.1f\n", $2 / 1024 }' "/proc/${1:-${daemon_pids[-1]}}/status"
}

# shellcheck source-path=SCRIPTDIR
{
    source "$bench_dir/sections/hits.sh"
    source "$bench_dir/sections/slow.sh"
    source "$bench_dir/sections/costs.sh"
    source "$bench_dir/sections/cache-file.sh"
    source "$bench_dir/sections/far.sh"
    source "$bench_dir/sections/http.sh"
    source "$bench_dir/sections/near.sh"
}

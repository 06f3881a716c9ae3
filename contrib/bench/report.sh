#!/usr/bin/env bash
# Writes medians.tsv, results.md and chart.svg from the samples.tsv and machine.tsv of a run.
#
#   contrib/bench/report.sh DIR
#
# A row or a table for which the run has no figures is left out.

bench_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
# shellcheck source-path=SCRIPTDIR
{
    source "$bench_dir/common.sh"
    source "$bench_dir/contenders.sh"
    source "$bench_dir/jobs.sh"
    source "$bench_dir/sections.sh"
    source "$bench_dir/targets.sh"
}

declare -A median=() spread=()
declare -A section_titles=(
    [hits]="Hits: a 128M image in a 1G cache"
    [slow]="A slow image: 256M with 1 ms of latency, a 32M cache"
    [remote]="An NBD server: 256M with 1 ms of latency, a 32M cache"
)

load_medians() {
    local section job contender metric value lowest highest
    while IFS=$'\t' read -r section job contender metric value lowest highest _; do
        median[$section/$job/$contender/$metric]=$value
        spread[$section/$job/$contender/$metric]="$lowest $highest"
    done < <(tail -n +2 medians.tsv)
}

# format VALUE: three significant digits, or a whole number with commas.
format() {
    local text
    case ${1%.*} in
    ?) printf -v text %.2f "$1" ;;
    ??) printf -v text %.1f "$1" ;;
    *) printf -v text %.0f "$1" ;;
    esac
    while [[ $text =~ ^([0-9]+)([0-9]{3}(,.*)?)$ ]]; do
        text=${BASH_REMATCH[1]},${BASH_REMATCH[2]}
    done
    echo "$text"
}

# One request of 1 MiB a second is 1 MiB/s.
rate_unit() {
    [[ ${job_arguments[$1]} == *--bs=1M* ]] && echo MiB/s || echo IOPS
}

row() {
    printf '| %s ' "$@"
    printf '|\n'
}

# table TITLE HEADINGS COMMAND...: the command prints the rows. A heading that starts with ">"
# aligns its column to the right.
table() {
    local rows headings heading rules=()
    rows=$("${@:3}")
    [[ -n $rows ]] || return 0
    IFS='|' read -r -a headings <<<"$2"
    for heading in "${headings[@]}"; do
        [[ $heading == '>'* ]] && rules+=(--:) || rules+=(---)
    done
    printf '\n## %s\n\n' "$1"
    row "${headings[@]#>}"
    row "${rules[@]}"
    echo "$rows"
}

verdict() {
    awk "BEGIN { print ($1) ? \"met\" : \"**short**\" }"
}

target() {
    local figure=${median[$3]:-} baseline=${median[$5]:-}
    local -A words=(['>=']="at least" ['>']=above ['<=']="at most" ['<']=under)
    [[ -n $figure && -n $baseline ]] || return 0
    row "$1" "$(format "$figure") $2" "$4" "$(format "$baseline") $2" \
        "$(calculate "$figure / $baseline")" "${words[$6]} $7" \
        "$(verdict "$figure / $baseline $6 $7")"
}

absolute_target() {
    local figure=${median[$3]:-}
    [[ -n $figure ]] || return 0
    row "$1" "$(format "$figure") $2" "" "" "" "at most $4 $2" "$(verdict "$figure <= $4")"
}

target_table() {
    table "$1" "Job|>blkcache|Against|>Its figure|>Ratio|Target|Result" "$2"
}

# rate_rows SECTION: a row for each contender, with a cell for each job.
rate_rows() {
    local contender job key cells
    for contender in ${section_contenders[$1]}; do
        cells=()
        for job in ${section_jobs[$1]}; do
            key=$1/$job/$contender
            cells+=("${median[$key/rate]:+$(format "${median[$key/rate]}")}")
            cells[-1]+=${median[$key/cpu_us]:+" ($(format "${median[$key/cpu_us]}"))"}
        done
        [[ ${cells[*]} != *[0-9]* ]] || row "${contender_titles[$contender]}" "${cells[@]}"
    done
}

# rate_table TITLE SECTION
rate_table() {
    local job columns=Contender
    for job in ${section_jobs[$2]}; do
        columns+="|>${job_titles[$job]}, $(rate_unit "$job")"
    done
    table "$1" "$columns" rate_rows "$2"
}

# metric_row TITLE SECTION/JOB/CONTENDER METRIC...: figures as whole numbers, percentages apart.
metric_row() {
    local metric cells=()
    [[ -v median[$2/$3] ]] || return 0
    for metric in "${@:3}"; do
        cells+=("$(format "${median[$2/$metric]}")")
        [[ $metric == *_percent ]] || cells[-1]=${cells[-1]%.*}
    done
    row "$1" "${cells[@]}"
}

request_rows() {
    local job
    for job in ${section_jobs[$1]}; do
        metric_row "${job_titles[$job]}" "$1/$job/blkcache" \
            hit_percent image_reads pages_read image_writes pages_written
    done
}

# request_table TITLE SECTION
request_table() {
    table "$1" "Job|>Hits, %|>Reads|>Pages read|>Writes|>Pages written" request_rows "$2"
}

machine_rows() {
    local name value
    while IFS=$'\t' read -r name value; do
        row "$name" "$value"
    done <machine.tsv
}

write_results() {
    echo "# Benchmark results"
    echo
    echo "Each figure is a median. medians.tsv has its range, and samples.tsv every sample."
    target_table "${section_titles[hits]}" hit_targets
    rate_table "Hit rates, with the daemons' processor time in µs a request" hits
    target_table "${section_titles[slow]}" slow_targets
    request_table "What blkcache asked of the slow image" slow
    target_table "${section_titles[remote]}" remote_targets
    rate_table "Rates on the NBD server" remote
    request_table "What blkcache asked of the NBD server" remote
    target_table "Hits with image and cache ten times as large" scale_targets
    target_table "Peak memory" memory_targets
    target_table "Other targets" other_targets
    table "The flush that the reads ran beside" "Flush|>Dirty, MiB|>Length, ms|>Reads timed" \
        metric_row fsync flush/latency/blkcache dirty_mib flush_ms flush_reads
    table "Machine and versions" "Item|Value" machine_rows
}

role_of() {
    case $1 in
    blkcache) echo blkcache ;;
    blkcache-*) echo variant ;;
    floor | uncached | fio-nbd) echo baseline ;;
    image-*) echo bare ;;
    *) echo peer ;;
    esac
}

# chart_bars SECTION: prints the input of chart.awk.
chart_bars() {
    local job contender key
    for job in ${section_jobs[$1]}; do
        for contender in ${section_contenders[$1]}; do
            key=$1/$job/$contender/rate
            [[ -v median[$key] ]] || continue
            printf '%s\t' "${section_titles[$1]}" "${job_titles[$job]}" "$(rate_unit "$job")" \
                "${contender_titles[$contender]}" "$(role_of "$contender")" \
                "$(format "${median[$key]}")" "${median[$key]}"
            echo "${spread[$key]/ /$'\t'}"
        done
    done
}

if (($# != 1)) || [[ ! -f $1/samples.tsv || ! -f $1/machine.tsv ]]; then
    echo "usage: contrib/bench/report.sh DIR, where DIR holds the output of run.sh" >&2
    exit 2
fi
cd -- "$1"
awk -f "$bench_dir/medians.awk" samples.tsv >medians.tsv
load_medians
write_results >results.md
{
    chart_bars hits
    chart_bars slow
    chart_bars remote
} | awk -f "$bench_dir/chart.awk" machine.tsv - >chart.svg

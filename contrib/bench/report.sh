#!/usr/bin/env bash
# Writes medians.tsv and results.md from the samples.tsv and machine.tsv of a run.
#
#   contrib/bench/report.sh DIR

bench_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
# shellcheck source-path=SCRIPTDIR
{
    source "$bench_dir/common.sh"
    source "$bench_dir/contenders.sh"
    source "$bench_dir/jobs.sh"
    source "$bench_dir/sections.sh"
    source "$bench_dir/figures.sh"
}

# The metrics of each SECTION/JOB/CONTENDER. The first is its main one.
declare -A metrics=()

with_unit() {
    echo "$(format "${median[$1]}") $(unit_of "$1")"
}

range_of() {
    [[ ${lowest[$1]} == "${highest[$1]}" ]] ||
        echo "$(format "${lowest[$1]}") to $(format "${highest[$1]}")"
}

# ratio_row TITLE FIGURE BASE
ratio_row() {
    [[ -v median[$2] && -v median[$3] ]] || return 0
    row "$1" "$(with_unit "$2")" "$(with_unit "$3")" "$(ratio "$2" "$3")" "$(ratio_range "$2" "$3")"
}

# figure_row TITLE SECTION/JOB/CONTENDER FIRST: FIRST is the same for the job's first contender.
figure_row() {
    local names name others='' comparison=('' '')
    read -r -a names <<<"${metrics[$2]}"
    local main=$2/${names[0]} first=$3/${names[0]}
    for name in "${names[@]:1}"; do
        others+=", $name $(format "${median[$2/$name]}")"
    done
    if [[ $main != "$first" && -v median[$first] ]]; then
        comparison=("$(ratio "$first" "$main")" "$(ratio_range "$first" "$main")")
    fi
    row "$1" "${2##*/}" "$(with_unit "$main")" "$(range_of "$main")" "${comparison[@]}" \
        "${others#, }"
}

# figure_rows SECTION
figure_rows() {
    local contenders contender job first title
    contenders=$(measured_contenders "$1")
    for job in $(printf '%s\n' "${figures[@]}" | awk -F / -v section="$1" \
        '$1 == section && !seen[$2]++ { print $2 }'); do
        first='' title=${job_titles[$job]:-$job}
        for contender in $contenders; do
            [[ -v metrics[$1/$job/$contender] ]] || continue
            first=${first:-$1/$job/$contender}
            figure_row "$title" "$1/$job/$contender" "$first"
            title=
        done
    done
}

# The main metric of each row, and those that are times, against the baseline's.
baseline_rows() {
    local figure name then_figure
    for figure in "${figures[@]}"; do
        name=${figure%/*}
        then_figure=$name$BASELINE_SUFFIX/${figure##*/}
        if [[ ${metrics[$name]} == " ${figure##*/}"?( *) || $figure == *_us ]]; then
            ratio_row "$name" "$figure" "$then_figure"
        fi
    done
}

machine_rows() {
    local name value
    while IFS=$'\t' read -r name value; do
        row "$name" "$value"
    done <"$1/machine.tsv"
}

# part TITLE HEADINGS ROWS
part() {
    [[ -n $3 ]] || return 0
    printf '\n%s' "${1:+## $1$'\n\n'}"
    table "$2" "$3"
}

write_results() {
    local section
    echo "# Benchmark results"
    echo
    echo "A figure is a median, and its range runs from the lowest sample to the highest."
    echo "A ratio is of two medians, and its range is that of the same ratio within each round."
    for section in "${sections[@]}"; do
        part "${section_titles[$section]} ($section)" \
            "Job|Contender|>Figure|>Range|>The first ÷ this|>Range|Also" \
            "$(figure_rows "$section")"
        if declare -F "ratios_${section//-/_}" >/dev/null; then
            part "" "Comparison|>Figure|>Against|>Ratio|>Range" "$("ratios_${section//-/_}")"
        fi
    done
    part "Against the baseline" "Row|>Now|>Then|>Now ÷ then|>Range" "$(baseline_rows)"
    part "Machine and versions" "Item|Value" "$(machine_rows "$1")"
}

if (($# != 1)); then
    echo "usage: contrib/bench/report.sh DIR, where DIR holds the output of run.sh" >&2
    exit 2
fi
load_results "$1"
for figure in "${figures[@]}"; do
    metrics[${figure%/*}]+=" ${figure##*/}"
done
awk -f "$bench_dir/medians.awk" "$1/samples.tsv" >"$1/medians.tsv"
write_results "$1" >"$1/results.md"

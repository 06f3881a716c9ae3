#!/usr/bin/env bash
# Puts the results of a run into README.md and docs/performance.md, and draws that page's charts.
#
#   contrib/bench/publish.sh [--only NAME] DIR...
#
# Each DIR holds the output of run.sh, and a later one's figures replace an earlier one's. The pages
# mark the places with <!-- bench:NAME --> and <!-- /bench -->. A job that lacks a figure is left
# out, and a table that then has no job is left as it is; the exit status is 1 in both cases.
#
# --only fills in the table NAME alone, with the run's description below it, and changes only that
# table's rows among the README's headlines.

bench_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
source_dir=${bench_dir%/*/*}
# shellcheck source-path=SCRIPTDIR
{
    source "$bench_dir/common.sh"
    source "$bench_dir/contenders.sh"
    source "$bench_dir/jobs.sh"
    source "$bench_dir/sections.sh"
    source "$bench_dir/figures.sh"
    source "$bench_dir/questions.sh"
}

questions=()
declare -A titles=() headings=() table_rows=() bars=()
missing=()
only=

# have FIGURE: notes it if it is missing.
have() {
    [[ -v median[$1] ]] || { missing+=("$1") && false; }
}

contender_title() {
    local contender=${1%/*}
    contender=${contender##*/}
    echo "${section_contender_titles[${1%%/*}/$contender]:-${contender_titles[$contender]}}"
}

question() {
    local column
    name=$1 columns=("${@:3}")
    questions+=("$name")
    titles[$name]=$2
    headings[$name]=Job
    for column in "${columns[@]}"; do
        headings[$name]+="|>${column#*:}"
    done
    headings[$name]+="|>Ratio"
}

# pick_fastest ROWS: sets "fastest" to the figure, or to nothing if there are no rows.
pick_fastest() {
    local candidate status=0
    fastest=
    for candidate in $1; do
        if ! have "$candidate/rate"; then
            status=1
        elif [[ -z $fastest ]] || is_above "${median[$candidate/rate]}" "${median[$fastest]}"; then
            fastest=$candidate/rate
        fi
    done
    return $status
}

# Sets "ours" and "alternative" to the two figures of the ratio, and "reference" to the last such.
answer() {
    local candidates=("${@:2}") index role cells=() new_bars='' title
    ours='' alternative='' reference=''
    [[ ${only:-$name} == "$name" ]] || return 0
    for index in "${!columns[@]}"; do
        pick_fastest "${candidates[index]}" || { ours='' && return; }
        role=${columns[index]%%:*}
        cells+=("${fastest:+$(format "${median[$fastest]}")}")
        [[ -n $fastest ]] || continue
        [[ $role != ours ]] || ours=$fastest
        [[ $role != reference ]] || reference=$fastest
        if [[ $role == @(uncached|peer) ]]; then
            [[ -n $alternative ]] && is_above "${median[$alternative]}" "${median[$fastest]}" ||
                alternative=$fastest
        fi
        title="$1 ($(unit_of "$ours"))"
        new_bars+=$(printf '%s\t' "$title" "$(contender_title "$fastest")" "$role" "${cells[-1]}" \
            "${median[$fastest]}" "${lowest[$fastest]}" "${highest[$fastest]}")$'\n'
    done
    bars[$name]+=$new_bars
    table_rows[$name]+=$(row "$title" "${cells[@]}" "$(ratio "$ours" "$alternative")")$'\n'
}

headline() {
    local against
    [[ -n $ours ]] || return 0
    against=$(contender_title "$alternative")
    [[ -z $reference ]] ||
        against+="; $(ratio "$ours" "$reference") times $(contender_title "$reference")"
    table_rows[headlines]+=$(row "$1" "$(format "${median[$ours]}") $(unit_of "$ours")" \
        "$(ratio "$ours" "$alternative")" "$against")$'\n'
}

# cost TITLE UNIT FIGURE
cost() {
    ! have "$3" || table_rows[costs]+=$(row "$1" "$(format "${median[$3]}") $2")$'\n'
}

# What the README's first command gains.
opening_rows() {
    local job figures
    for job in sync-write warmed-read burst; do
        figures=(file/"$job"/{fio-nbd,blkcache-file}/rate)
        have "${figures[0]}" || continue
        have "${figures[1]}" || continue
        table_rows[opening]+=$(row "${job_titles[$job]} ($(unit_of "${figures[1]}"))" \
            "$(format "${median[${figures[0]}]}")" "$(format "${median[${figures[1]}]}")")$'\n'
    done
}

# fill_in PAGE NAME TEXT
fill_in() {
    local page start="<!-- bench:$2 -->" end='<!-- /bench -->'
    page=$(<"$source_dir/$1")
    [[ $page == *"$start"*"$end"* ]] || die "$1 has no place for $2"
    local rest=${page#*"$start"}
    printf '%s\n' "${page%%"$start"*}$start" "$3" "$end${rest#*"$end"}" >"$source_dir/$1"
}

# fill_in_table PAGE NAME HEADINGS [TEXT-AFTER-IT]
fill_in_table() {
    [[ ! -v table_rows[$2] ]] || fill_in "$1" "$2" "$(table "$3" "${table_rows[$2]}")${4:-}"
}

# Adds the headlines that the README has already, except those that are being replaced.
keep_other_headlines() {
    local line
    while IFS= read -r line; do
        [[ ${table_rows[headlines]} == *"${line%% | *} | "* ]] || table_rows[headlines]+=$line$'\n'
    done < <(sed -n '/<!-- bench:headlines -->/,/<!-- \/bench -->/ { /^|/p }' "$source_dir/README.md" |
        tail -n +3)
}

if [[ ${1:-} == --only ]] && (($# >= 2)); then
    only=$2
    shift 2
fi
if (($# == 0)) || [[ $1 == -* ]]; then
    echo "usage: contrib/bench/publish.sh [--only NAME] DIR..., where each holds the output of run.sh" >&2
    exit 2
fi
for folder; do
    load_results "$folder"
done
ask_questions
[[ -z $only ]] || contains "$only" "${questions[@]}" || die "--only takes one of: ${questions[*]}"
for name in "${questions[@]}"; do
    [[ -v bars[$name] ]] || continue
    printf %s "${bars[$name]}" | awk -v title="${titles[$name]}" -f "$bench_dir/chart.awk" \
        >"$source_dir/docs/speed-$name.svg"
    fill_in_table docs/performance.md "$name" "${headings[$name]}" \
        $'\n\n'"![${titles[$name]}](speed-$name.svg)${only:+$'\n\n'$(describe_run)}"
done
if [[ -z $only ]]; then
    opening_rows
    fill_in_table README.md opening "With the server 20 ms away|>No cache|>blkcache"
    cost_rows
    fill_in_table docs/performance.md costs "What|>Cost"
    fill_in docs/performance.md run "$(describe_run)"
elif [[ -v table_rows[headlines] ]]; then
    keep_other_headlines
fi
fill_in_table README.md headlines "Job|>blkcache|>Ratio|Against the best alternative"
((${#missing[@]} == 0)) || die "left out what needs these figures: ${missing[*]}"

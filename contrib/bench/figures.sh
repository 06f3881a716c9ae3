# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# Reads the results of a run, and writes figures and tables. A figure is named
# SECTION/JOB/CONTENDER/METRIC.

figures=() # in the order in which they were first measured
declare -A median=() lowest=() highest=() by_round=() machine=()

# load_results DIR: its figures replace any of the same name.
load_results() {
    local section job contender metric middle low high rounds figure name value
    [[ -f $1/samples.tsv && -f $1/machine.tsv ]] || die "$1 holds no output of run.sh"
    while IFS=$'\t' read -r section job contender metric middle low high rounds; do
        figure=$section/$job/$contender/$metric
        [[ -v median[$figure] ]] || figures+=("$figure")
        median[$figure]=$middle lowest[$figure]=$low highest[$figure]=$high
        by_round[$figure]=$rounds
    done < <(awk -f "$bench_dir/medians.awk" "$1/samples.tsv" | tail -n +2)
    while IFS=$'\t' read -r name value; do
        machine[$name]=$value
    done <"$1/machine.tsv"
}

# measured_contenders SECTION
measured_contenders() {
    printf '%s\n' "${figures[@]}" |
        awk -F / -v section="$1" '$1 == section && !seen[$3]++ { print $3 }'
}

# format VALUE: three significant digits, or a whole number with commas.
format() {
    local text
    case $1 in
    ? | ??) text=$1 ;;
    0.0[0-9]*) printf -v text %.3f "$1" ;;
    ?.*) printf -v text %.2f "$1" ;;
    ??.*) printf -v text %.1f "$1" ;;
    *) printf -v text %.0f "$1" ;;
    esac
    while [[ $text =~ ^([0-9]+)([0-9]{3}(,.*)?)$ ]]; do
        text=${BASH_REMATCH[1]},${BASH_REMATCH[2]}
    done
    echo "$text"
}

# unit_of FIGURE: any metric but a rate has its unit in its name.
unit_of() {
    local job=${1#*/}
    [[ $1 == */rate ]] && echo "${job_units[${job%%/*}]}" || echo "${1##*/}"
}

# is_above VALUE VALUE
is_above() {
    awk "BEGIN { exit !($1 > $2) }"
}

# ratio FIGURE BASE: that of their medians. Prints nothing if there is none.
ratio() {
    if [[ -v median[$1] && ${median[$2]:-0} == *[1-9]* ]]; then
        format "$(calculate "${median[$1]} / ${median[$2]}")"
    fi
}

# ratio_range FIGURE BASE: from the lowest to the highest ratio within one round.
ratio_range() {
    awk -v figures="${by_round[$1]}" -v bases="${by_round[$2]}" 'BEGIN {
        rounds = split(figures, figure, ",")
        split(bases, base, ",")
        for (round = 1; round <= rounds; round++) {
            if (figure[round] == "" || base[round] + 0 == 0)
                continue
            ratio = figure[round] / base[round]
            if (count++ == 0)
                low = high = ratio
            low = ratio < low ? ratio : low
            high = ratio > high ? ratio : high
        }
        if (count > 1)
            printf "%.2f to %.2f\n", low, high
    }'
}

row() {
    printf '| %s ' "$@"
    printf '|\n'
}

# table HEADINGS ROWS: prints nothing if there are no rows. A heading that starts with ">" aligns
# its column to the right.
table() {
    local headings heading rules=()
    [[ -n $2 ]] || return 0
    IFS='|' read -r -a headings <<<"$1"
    for heading in "${headings[@]}"; do
        [[ $heading == '>'* ]] && rules+=(--:) || rules+=(---)
    done
    row "${headings[@]#>}"
    row "${rules[@]}"
    echo "$2"
}

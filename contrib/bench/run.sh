#!/usr/bin/env bash
# Measures blkcache side by side with its peers. See --help.

bench_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
source_dir=${bench_dir%/*/*}
# shellcheck source-path=SCRIPTDIR
{
    source "$bench_dir/common.sh"
    source "$bench_dir/processes.sh"
    source "$bench_dir/contenders.sh"
    source "$bench_dir/jobs.sh"
    source "$bench_dir/sections.sh"
    source "$bench_dir/machine.sh"
}

rounds=5
milliseconds=700
quick=0
build=
output=$source_dir/build/bench-results
scratch_parent=/var/tmp
extra_options=()
declare -A filters=([sections]='*' [jobs]='*' [contenders]='*')

usage() {
    cat <<END
usage: contrib/bench/run.sh [OPTION]...

Installs what is missing, builds, measures, and writes samples.tsv, medians.tsv, machine.tsv,
results.md and chart.svg. It fails if a measurement fails, never because a target is missed.

  --quick             one short round of everything, to see that it works
  --rounds N          samples of each job, of which the median counts (default $rounds)
  --seconds S         length of one timed job (default $(printf %g "${milliseconds}e-3"))
  --sections LIST     only these; a LIST has names or patterns, separated by commas
  --jobs LIST         only these
  --contenders LIST   only these
  --list              show the sections with their contenders and jobs; POLICY stands for each
                      policy that blkcache --help names
  -o, --options LIST  more mount options for blkcache; may be repeated
  --build DIR         build there, keeping any configuration it has (default build/bench)
  --output DIR        where the results go (default build/bench-results)
  --scratch DIR       a folder on a disk, with 3 GiB free (default $scratch_parent)
END
}

wrong_usage() {
    echo "bench: $*; see --help" >&2
    exit 2
}

list_sections() {
    for section in "${sections[@]}"; do
        printf '%s\n  contenders: %s\n  jobs: %s\n' \
            "$section" "${section_contenders[$section]}" "${section_jobs[$section]}"
    done
}

parse_options() {
    local parsed
    parsed=$(getopt --name bench --options o: --longoptions help,list,quick,rounds:,seconds: \
        --longoptions sections:,jobs:,contenders:,options:,build:,output:,scratch: -- "$@") ||
        exit 2
    eval "set -- $parsed"
    while [[ $1 != -- ]]; do
        case $1 in
        --help) usage && exit ;;
        --list) list_sections && exit ;;
        --quick) quick=1 rounds=1 milliseconds=100 && shift && continue ;;
        --rounds)
            [[ $2 =~ ^[1-9][0-9]{0,3}$ ]] || wrong_usage "--rounds takes a number from 1 to 9999"
            rounds=$2
            ;;
        --seconds)
            [[ $2 =~ ^[0-9]{0,3}(\.[0-9]+)?$ && $2 =~ ^0*([1-9]|\.0?[1-9]) ]] ||
                wrong_usage "--seconds takes a number from 0.01 to 999"
            printf -v milliseconds %.0f "$2e3"
            ;;
        --sections | --jobs | --contenders) filters[${1#--}]=$2 ;;
        -o | --options) extra_options+=("$2") ;;
        --build) build=$(realpath -m -- "$2") ;;
        --output) output=$(realpath -m -- "$2") ;;
        --scratch) scratch_parent=$2 ;;
        esac
        shift 2
    done
    (($# == 1)) || wrong_usage "unexpected argument '$2'"
    time_limit=$((time_limit + milliseconds / 100))
}

# selected LIST NAMES: prints those of the names that match one of the list, one to a line.
selected() {
    local patterns pattern names name
    IFS=, read -r -a patterns <<<"$1"
    read -r -a names <<<"$2"
    for name in "${names[@]}"; do
        for pattern in "${patterns[@]}"; do
            # shellcheck disable=SC2053 # a pattern is meant
            if [[ $name == $pattern ]]; then
                echo "$name"
                break
            fi
        done
    done
}

# The contenders, and the jobs, of the current section that the filters let through.
selected_contenders() {
    selected "${filters[contenders]}" "${section_contenders[$section]}"
}

selected_jobs() {
    selected "${filters[jobs]}" "${section_jobs[$section]}"
}

# Sets "plan" to the sections that have something to measure.
make_plan() {
    local kind patterns pattern
    local -A known=([sections]=${sections[*]} [jobs]=${section_jobs[*]}
        [contenders]=${section_contenders[*]})
    for kind in "${!filters[@]}"; do
        IFS=, read -r -a patterns <<<"${filters[$kind]}"
        for pattern in "${patterns[@]}"; do
            [[ -n $(selected "$pattern" "${known[$kind]}") ]] ||
                wrong_usage "'$pattern' is none of the $kind that --list shows"
        done
    done
    plan=()
    for section in $(selected "${filters[sections]}" "${sections[*]}"); do
        [[ -z $(selected_jobs) || -z $(selected_contenders) ]] || plan+=("$section")
    done
    ((${#plan[@]} > 0)) || wrong_usage "the filters leave nothing to measure"
}

check_machine() {
    [[ -w /dev/fuse ]] || die "/dev/fuse is missing or not writable"
    [[ -d $scratch_parent && -w $scratch_parent ]] || die "$scratch_parent is no writable folder"
    if contains "$(stat --file-system --format %T -- "$scratch_parent")" tmpfs ramfs; then
        die "$scratch_parent is in memory; give --scratch a folder on a disk"
    fi
    if ((EUID != 0)) && contains hits "${plan[@]}" &&
        [[ -n $(selected "${filters[contenders]}" s3backer) ]] &&
        ! grep -qs '^ *user_allow_other' /etc/fuse.conf; then
        die "s3backer always mounts with allow_other: run as root, put user_allow_other in" \
            "/etc/fuse.conf, or leave it out with --contenders '!(s3backer)'"
    fi
}

build_programs() {
    "$source_dir/contrib/bootstrap.sh" bench
    if [[ -n $build && -f $build/Makefile ]]; then
        make -s -C "$build" -j"$(nproc)" >/dev/null
    else
        build=${build:-$source_dir/build/bench}
        "$source_dir/contrib/build.sh" "$build" CFLAGS="-O2 -g"
    fi
}

clean_up() {
    local status=$?
    trap '' INT TERM HUP
    ((status == 0)) || [[ ! -s daemons.log ]] || tail -n 20 daemons.log >&2
    abandon_daemons
    cd /
    rm -rf --one-file-system -- "$scratch"
}

enter_scratch() {
    scratch=$(mktemp -d "$(realpath -- "$scratch_parent")/blkcache-bench.XXXXXX")
    cd "$scratch"
    trap clean_up EXIT
    trap 'exit 130' INT
    trap 'exit 143' TERM HUP
    mkdir images mounts
}

# Every other round goes backwards, so that a drift in the machine's speed favours nobody.
run_section() {
    local last_round=$rounds contenders contender jobs order
    ! contains "$section" "${single_round_sections[@]}" || last_round=1
    mapfile -t jobs < <(selected_jobs)
    for ((round = 1; round <= last_round; round++)); do
        ((round % 2 == 1)) && order="cat" || order="tac"
        mapfile -t contenders < <(selected_contenders | "$order")
        for contender in "${contenders[@]}"; do
            printf '[%3d s] %s, round %d of %d: %s\n' \
                "$SECONDS" "$section" "$round" "$last_round" "$contender" >&2
            "measure_${section//-/_}" "$contender" "${jobs[@]}"
        done
    done
}

parse_options "$@"
build_programs
expand_policies
make_plan
check_machine
mkdir -p "$output"
rm -f "$output"/{medians.tsv,results.md,chart.svg}
enter_scratch

samples=$output/samples.tsv
printf 'section\tjob\tcontender\tmetric\tround\tvalue\n' >"$samples"
describe_machine >"$output/machine.tsv"
for section in "${plan[@]}"; do
    run_section
done
"$bench_dir/report.sh" "$output"
cat "$output/results.md"
# A figure whose counterpart was filtered out is in no table of targets.
if [[ ${filters[contenders]} != '*' || ${filters[jobs]} != '*' ]]; then
    echo
    expand -t 14,28,46,62,76,90,104 "$output/medians.tsv"
fi
echo "[$SECONDS s] The results are in $output" >&2

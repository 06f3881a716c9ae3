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
    source "$bench_dir/filesystem.sh"
    source "$bench_dir/sections.sh"
    source "$bench_dir/machine.sh"
}

rounds=3
milliseconds=500
quick=0
every_round=0
build=
baseline=
failures=()
output=$source_dir/build/bench-results
scratch_parent=/var/tmp
extra_options=()
declare -A filters=([sections]='*' [jobs]='*' [contenders]='*')

usage() {
    cat <<END
usage: contrib/bench/run.sh [OPTION]...

Installs what is missing, builds, measures, and writes samples.tsv, medians.tsv, machine.tsv and
results.md. If a measurement fails, it takes the others and then exits with 1. publish.sh puts the
results into the documentation.

  --quick             one short round of most jobs and contenders, to see that they work
  --rounds N          samples of each job, of which the median counts (default $rounds)
  --every-round       repeat even the rows that are otherwise measured in the first round only
  --seconds S         length of one timed job (default $(printf %g "${milliseconds}e-3"))
  --sections LIST     only these; a LIST has names or patterns, separated by commas
  --jobs LIST         only these
  --contenders LIST   only these
  --list              show the jobs of each section, with their contenders
  --baseline DIR      also run the blkcache that is built in DIR, and compare this one with it
  -o, --options LIST  more mount options for blkcache; may be repeated
  --build DIR         build there, keeping any configuration it has (default build/bench)
  --output DIR        where the results go (default build/bench-results)
  --scratch DIR       a folder on a disk, with 25 GiB free (default $scratch_parent)

One row, once: --rounds 1 --sections far-20 --jobs stride
END
}

wrong_usage() {
    echo "bench: $*; see --help" >&2
    exit 2
}

list_sections() {
    local job contender
    define_scale_rows POLICY
    for section in "${sections[@]}"; do
        echo "$section: ${section_titles[$section]}"
        for job in ${section_jobs[$section]}; do
            printf '  %-16s' "$job"
            for contender in ${section_contenders[$section]}; do
                [[ ! -v rows[$section/$job/$contender] ]] || printf ' %s' "$contender"
            done
            echo
        done
    done
    echo "POLICY stands for each policy that blkcache --help names."
}

parse_options() {
    local parsed
    parsed=$(getopt --name bench --options o: --longoptions help,list,quick,rounds:,seconds: \
        --longoptions sections:,jobs:,contenders:,options:,build:,output:,scratch: \
        --longoptions baseline:,every-round -- "$@") || exit 2
    eval "set -- $parsed"
    while [[ $1 != -- ]]; do
        case $1 in
        --help) usage && exit ;;
        --list) list_sections && exit ;;
        --quick) quick=1 rounds=1 milliseconds=100 && shift && continue ;;
        --every-round) every_round=1 && shift && continue ;;
        --baseline)
            [[ -x $2/blkcache && -x $2/blkcachectl && -x $2/bench-library ]] ||
                wrong_usage "--baseline: blkcache has not been built in '$2'"
            baseline=$(realpath -- "$2")
            ;;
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

# selected_jobs CONTENDER: its jobs in the current section that the filters let through. In a quick
# run, only the first contender of a job is sure to run it.
selected_jobs() {
    local job first count=0
    for job in $(selected "${filters[jobs]}" "${section_jobs[$section]}"); do
        [[ -v rows[$section/$job/$1] ]] || continue
        ((!quick)) || [[ -z $(selected "${not_quick_patterns#,}" "$section/$job/$1") ]] || continue
        for first in ${section_contenders[$section]}; do
            [[ ! -v rows[$section/$job/$first] ]] || break
        done
        if ((!quick || count++ == 0)) || [[ $first == "$1" ]]; then
            echo "$job"
        fi
    done
}

# The contenders of the current section that the filters let through, and leave a job.
selected_contenders() {
    local contender
    for contender in $(selected "${filters[contenders]}" "${section_contenders[$section]}"); do
        [[ -z $(selected_jobs "$contender") ]] || echo "$contender"
    done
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
        [[ -z $(selected_contenders) ]] || plan+=("$section")
    done
    ((${#plan[@]} > 0)) || wrong_usage "the filters leave nothing to measure"
}

# is_planned CONTENDER-PATTERN
is_planned() {
    for section in "${plan[@]}"; do
        [[ -z $(selected "$1" "$(selected_contenders | xargs)") ]] || return 0
    done
    return 1
}

check_machine() {
    [[ -w /dev/fuse ]] || die "/dev/fuse is missing or not writable"
    [[ -d $scratch_parent && -w $scratch_parent ]] || die "$scratch_parent is no writable folder"
    if contains "$(stat --file-system --format %T -- "$scratch_parent")" tmpfs ramfs; then
        die "$scratch_parent is in memory; give --scratch a folder on a disk"
    fi
    if ((EUID != 0)) && is_planned 's3backer*' &&
        ! grep -qs '^ *user_allow_other' /etc/fuse.conf; then
        die "s3backer always mounts with allow_other: run as root, put user_allow_other in" \
            "/etc/fuse.conf, or leave it out with --contenders '!(s3backer*)'"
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
    trap '' INT TERM HUP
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
    # For the marks that say which image has changes in a cache file.
    export XDG_STATE_HOME=$scratch/state
}

# is_due LABEL: whether it runs in this round.
is_due() {
    ((round == 1 || every_round)) || [[ -z $(selected "${first_round_patterns#,}" "$section/$1") ]]
}

# Prints the labels of this round's contenders. The baseline runs right beside its counterpart.
labels_of_round() {
    local contender label programs=$baseline check=can_run_${section//-/_}
    for contender in $(selected_contenders); do
        is_due "$contender" || continue
        echo "$contender"
        label=$contender$BASELINE_SUFFIX
        if [[ -n $baseline ]] && is_blkcache "$contender" && is_due "$label"; then
            if ! declare -F "$check" >/dev/null || "$check" "$contender"; then
                echo "$label"
            fi
        fi
    done
}

end_measurement() {
    local status=$?
    trap '' INT TERM HUP
    ((status != 0)) || return 0
    [[ ! -s daemons.log ]] || tail -n 20 daemons.log >&2
    abandon_daemons
    rm -rf state images/sparse daemons.log
}

# measure LABEL: in a shell of its own, so that a failure ends nothing else.
measure() (
    set -e
    label=$1
    contender=${label%"$BASELINE_SUFFIX"}
    [[ $label == "$contender" ]] || programs=$baseline
    trap end_measurement EXIT
    trap 'exit 130' INT
    trap 'exit 143' TERM HUP
    mapfile -t jobs < <(selected_jobs "$contender")
    "measure_${section//-/_}" "$contender" "${jobs[@]}"
)

# Every other round goes backwards, so that a drift in the machine's speed favours nobody.
run_section() {
    local label order status
    for ((round = 1; round <= rounds; round++)); do
        ((round % 2 == 1)) && order="cat" || order="tac"
        for label in $(labels_of_round | "$order"); do
            printf '[%3d s] %s, round %d: %s\n' "$SECONDS" "$section" "$round" "$label" >&2
            # As part of a condition, it would run on after an error.
            set +e
            measure "$label"
            status=$?
            set -e
            ((status == 0)) || failures+=("$section/$label")
        done
    done
}

parse_options "$@"
build_programs
programs=$build
policies=$(blkcache_policies)
# shellcheck disable=SC2086 # they are words
define_scale_rows $policies
make_plan
check_machine
mkdir -p "$output"
rm -f "$output"/{medians.tsv,results.md}
enter_scratch

samples=$output/samples.tsv
printf 'section\tjob\tcontender\tmetric\tround\tvalue\n' >"$samples"
describe_machine >"$output/machine.tsv"
for section in "${plan[@]}"; do
    run_section
done
"$bench_dir/report.sh" "$output"
cat "$output/results.md"
echo "[$SECONDS s] The results are in $output" >&2
((${#failures[@]} == 0)) || die "these failed: ${failures[*]}"

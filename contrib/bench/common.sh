# shellcheck shell=bash
# What the benchmark's commands start with.
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C

# Ends the name of a contender that is the baseline's build.
# shellcheck disable=SC2034 # the scripts that source this file read it
readonly BASELINE_SUFFIX=@baseline

die() {
    echo "bench: $*" >&2
    exit 1
}

# calculate EXPRESSION: prints its value with three decimals.
calculate() {
    awk "BEGIN { printf \"%.3f\\n\", $1 }"
}

# contains WORD [ITEM]...
contains() {
    [[ " ${*:2} " == *" $1 "* ]]
}

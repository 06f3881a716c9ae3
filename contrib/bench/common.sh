# shellcheck shell=bash
# What run.sh and report.sh both start with.
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C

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

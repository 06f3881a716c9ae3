# shellcheck shell=bash
# For the tests of the programs and the installed files, which need no mount.
set -euo pipefail
export LC_ALL=C PATH=${BLKCACHE_BUILD:?}:$PATH
: "${BLKCACHE_SOURCE:?}"

# shellcheck source=tests/support/script.sh
source "$(dirname "${BASH_SOURCE[0]}")/../support/script.sh"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# same NAME ACTUAL EXPECTED
same() {
    [[ $2 == "$3" ]] || fail "$1: expected '$3', but got '$2'"
    echo "ok - $1"
}

# refused STATUS PATTERN ARGUMENT...: replay ends with that status and one such line.
refused() {
    local status=0
    blkcachectl replay "${@:3}" >out 2>err || status=$?
    if [[ -s out || $(wc -l <err) != 1 ]] || ! grep -q -- "$2" err; then
        fail "${*:3}: expected one line with '$2', but got: $(cat out err)"
    fi
    same "refused with '$2'" "$status" "$1"
}

#!/usr/bin/env bash
# Configures and builds blkcache outside the source tree's own folders.
#
#   contrib/build.sh DIR [CONFIGURE-ARGUMENT]...
#
# DIR is configured again only when the arguments change. The programs end up in DIR itself.
set -euo pipefail

if (($# < 1)); then
    echo "usage: contrib/build.sh DIR [CONFIGURE-ARGUMENT]..." >&2
    exit 2
fi
source_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
mkdir -p -- "$1"
cd -- "$1"
shift

# Shows a step's output only if it fails.
quietly() {
    "$@" >step.log 2>&1 || {
        cat step.log >&2
        return 1
    }
}

[[ -x $source_dir/configure ]] || quietly autoreconf --install "$source_dir"
if [[ ! -f Makefile || $(cat configure.arguments 2>/dev/null) != "$*" ]]; then
    [[ ! -f Makefile ]] || quietly make clean
    # A relative path keeps blanks in the folders above the checkout away from make.
    quietly "$(realpath --relative-to=. "$source_dir")/configure" "$@"
    printf '%s\n' "$*" >configure.arguments
fi
make -s -j"$(nproc)" >/dev/null

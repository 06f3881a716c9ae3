#!/usr/bin/env bash
# Builds the last release from git, and has its programs work with those of a build of today.
#
#   contrib/check-release.sh BUILD-DIR
set -euo pipefail

readonly RELEASE=6570ff7

BLKCACHE_BUILD=$(realpath -e -- "${1:?usage: contrib/check-release.sh BUILD-DIR}")
cd "$(dirname "${BASH_SOURCE[0]}")/.."
if ! git cat-file -e "$RELEASE^{commit}" 2>/dev/null; then
    echo "check-release.sh: cannot run: this checkout lacks commit $RELEASE" >&2
    exit 77
fi
tree=$PWD/build/$RELEASE
if [[ ! -d $tree ]]; then
    mkdir -p "$tree"
    git archive "$RELEASE" | tar -x -C "$tree"
fi
"$tree/contrib/build.sh" "$tree/build" CFLAGS=-O0
export BLKCACHE_BUILD BLKCACHE_RELEASED=$tree/build
bash tests/mount/released.sh

#!/usr/bin/env bash
# Runs the recipes of docs/recipes.md that are too heavy for the test suite. It needs root.
#
#   contrib/check-recipes.sh [ceph|vm]...     (default: both)
#
# It installs Ceph's daemons and QEMU, and needs Debian on x86-64, whose kernel it downloads.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
(($# > 0)) || set -- ceph vm
for name; do
    [[ $name == ceph || $name == vm ]] || {
        echo "usage: contrib/check-recipes.sh [ceph|vm]..." >&2
        exit 2
    }
done
export BLKCACHE_BUILD=$PWD/build/release BLKCACHE_KERNEL=$PWD/build/kernel BLKCACHE_TEST_STRICT=1
contrib/bootstrap.sh test "$@"
contrib/build.sh "$BLKCACHE_BUILD"
for name; do
    [[ $name != vm ]] || contrib/shutdown/fetch-kernel.sh "$BLKCACHE_KERNEL"
    bash "tests/recipes/$name.sh"
done

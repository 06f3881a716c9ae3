#!/usr/bin/env bash
# Runs clang-format and clang-tidy on all C in a git checkout, and shellcheck on all scripts.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
contrib/bootstrap.sh test lint
# For config.h, and for clang's warnings, which do not depend on optimisation.
contrib/build.sh build/lint --enable-werror CC=clang CFLAGS=-O0

files() {
    git ls-files -z --cached --others --exclude-standard -- "$@"
}

flags="-std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DBC_DEBUG -Ibuild/lint -Iinclude -Isrc -Itests"
flags+=" $(pkg-config --cflags-only-I fuse3 json-c check | sed 's/-I/-isystem /g')"

echo layers
contrib/check-layers.sh build/lint
echo clang-format
files '*.c' '*.h' | xargs -0 clang-format --dry-run --Werror
echo shellcheck
files '*.sh' .ci/run | xargs -0 shellcheck -x
echo clang-tidy
# shellcheck disable=SC2086 # the flags are words
files '*.c' | xargs -0 -P"$(nproc)" -I{} clang-tidy --quiet {} -- $flags 2>&1 |
    sed '/^[0-9]* warnings\? generated/d'

#!/usr/bin/env bash
# Runs clang-format and clang-tidy on all C in a git checkout, shellcheck on all scripts, and ruff
# on all Python. Python outside tests/ must also pass mypy.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
contrib/bootstrap.sh test lint
# For config.h, and for clang's warnings, which do not depend on optimisation.
contrib/build.sh build/lint --enable-werror CC=clang CFLAGS=-O0

files() {
    git ls-files -z --cached --others --exclude-standard -- "$@"
}

# provide PROGRAM: takes one from the PATH, or else installs it in build/tools. Debian 12 lacks ruff.
provide() {
    PATH=$PATH:$PWD/build/tools/$1/bin
    ! command -v "$1" >/dev/null || return 0
    if ! command -v micromamba >/dev/null; then
        echo "lint.sh: $1 is missing; put it on the PATH (pipx install $1), or micromamba" >&2
        exit 1
    fi
    micromamba create -y -q -p "$PWD/build/tools/$1" -c conda-forge "$1"
}

flags="-std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DBC_DEBUG -Ibuild/lint -Iinclude -Isrc -Itests"
flags+=" $(pkg-config --cflags-only-I fuse3 json-c check | sed 's/-I/-isystem /g')"

echo layers
contrib/check-layers.sh build/lint
echo clang-format
files '*.c' '*.h' | xargs -0 clang-format --dry-run --Werror
echo shellcheck
files '*.sh' .ci/run | xargs -0 shellcheck -x
echo ruff
provide ruff
ruff=(--isolated --no-cache --quiet --line-length 100 --target-version py311)
files '*.py' | xargs -0 -r ruff check "${ruff[@]}" --select E,W,F,I,B,UP,SIM
files '*.py' | xargs -0 -r ruff format "${ruff[@]}" --check
if (($(files '*.py' ':!tests/' | wc -c) > 0)); then
    echo mypy
    provide mypy
    files '*.py' ':!tests/' | xargs -0 mypy --strict --cache-dir build/lint/mypy
fi
echo clang-tidy
# shellcheck disable=SC2086 # the flags are words
files '*.c' | xargs -0 -P"$(nproc)" -I{} clang-tidy --quiet {} -- $flags 2>&1 |
    sed '/^[0-9]* warnings\? generated/d'

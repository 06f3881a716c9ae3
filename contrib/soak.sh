#!/usr/bin/env bash
# Runs the seeded tests over and over, each round with a fresh seed, until one fails.
#
#   contrib/soak.sh [--tsan] [MINUTES]     (default: 10; the last round is finished)
#
# --tsan builds with ThreadSanitizer. A test that cannot run here counts as a failure.
set -euo pipefail

seeded_tests=(
    tests/unit/test_{model,faults,power_cut,hash_table,replacer,policies}
    tests/mount/test_{model,power_cut,contention,holes,truncate}
)

cd "$(dirname "${BASH_SOURCE[0]}")/.."
build=build/soak
configuration=(--enable-debug)
if [[ ${1:-} == --tsan ]]; then
    build=build/soak-tsan
    configuration+=('CFLAGS=-O1 -g -fsanitize=thread')
    shift
fi
minutes=${1:-10}
if (($# > 1)) || [[ ! $minutes =~ ^[0-9]{1,6}$ ]]; then
    echo "usage: contrib/soak.sh [--tsan] [MINUTES]" >&2
    exit 2
fi

contrib/build.sh "$build" "${configuration[@]}"
make -s -C "$build" -j"$(nproc)" "${seeded_tests[@]}" >/dev/null

export BLKCACHE_TEST_STRICT=1
deadline=$((SECONDS + 10#$minutes * 60))
rounds=0
while ((rounds == 0 || SECONDS < deadline)); do
    seed=$(($(od -An -N4 -tu4 /dev/urandom)))
    echo "round $((++rounds)): BLKCACHE_SEED=$seed"
    if ! BLKCACHE_SEED=$seed make -s -C "$build" -j"$(nproc)" check VERBOSE=1 \
        TESTS="${seeded_tests[*]}" >"$build/soak.log" 2>&1; then
        cat "$build/soak.log" >&2
        echo "Failed. To repeat it:" \
            "BLKCACHE_SEED=$seed make -C $build check TESTS='${seeded_tests[*]}'" >&2
        exit 1
    fi
done
echo "Every round passed."

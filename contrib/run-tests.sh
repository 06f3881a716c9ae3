#!/usr/bin/env bash
# Builds blkcache in build/ and runs every test.
#
#   contrib/run-tests.sh [--build-only] [--asan | --tsan] [CONFIGURE-ARGUMENT]...
#
# --asan adds AddressSanitizer and UndefinedBehaviorSanitizer, and --tsan ThreadSanitizer.
# --build-only stops once the tests are built.
# docs/testing.md has the environment variables.
set -euo pipefail

[[ -z ${BLKCACHE_TRACES:-} ]] || BLKCACHE_TRACES=$(realpath -e -- "$BLKCACHE_TRACES")
cd "$(dirname "${BASH_SOURCE[0]}")/.."

selection=()
if [[ ${1:-} == --build-only ]]; then
    selection=(TESTS=)
    shift
fi

build=build/test
configuration=(--enable-debug)
case ${1:-} in
--asan)
    build=build/asan
    configuration+=('CFLAGS=-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all')
    shift
    ;;
--tsan)
    build=build/tsan
    configuration+=('CFLAGS=-O1 -g -fsanitize=thread')
    shift
    ;;
esac

contrib/bootstrap.sh test
echo "Building in $build"
contrib/build.sh "$build" "${configuration[@]}" "$@"
if [[ -n ${BLKCACHE_LEAVE_OUT:-} && ${#selection[@]} == 0 ]]; then
    # shellcheck disable=SC2016 # make expands these
    selection=("TESTS=$(make -s -C "$build" chosen \
        --eval 'chosen: ; @echo $(filter-out $(BLKCACHE_LEAVE_OUT),$(TESTS))')")
    echo "Leaving out $BLKCACHE_LEAVE_OUT"
fi
# Twice the processors, because most tests spend half their time waiting for I/O.
make -s -C "$build" -j$((2 * $(nproc))) check VERBOSE=1 "${selection[@]}" |
    grep --line-buffered -vE '^  (CC|CCLD) |^make'

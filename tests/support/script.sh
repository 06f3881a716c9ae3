# shellcheck shell=bash
# What every test script shares. Inside a case of a mount script, fail and skip end only the case.

readonly EXIT_SKIPPED=77

fail() {
    echo "$*" >&2
    exit 1
}

skip() {
    echo "cannot run: $*" >&2
    [[ -z ${BLKCACHE_TEST_STRICT:-} ]] || exit 1
    exit "$EXIT_SKIPPED"
}

# require PROGRAM...
require() {
    local program
    for program; do
        command -v "$program" >/dev/null || skip "$program is missing"
    done
}

# A sanitizer makes each page up to thirty times as dear, so a test that only repeats itself for the
# sake of a count or a size leaves that to the plain build, and takes a shorter input.
sanitized() {
    [[ ${CFLAGS:-} == *-fsanitize=* ]]
}

# shellcheck shell=bash
# For scripts that use the library through driver.c.

# shellcheck disable=SC2034 # for the scripts
cached=(cache_file=cache cache_file_size=$((64 * MIB)))

drive() {
    "$BLKCACHE_BUILD/tests/library/driver" "$@"
}

# expect_text PAGE TEXT: what the step "write" does, in "expected".
expect_text() {
    printf %s "$2" | write_at expected $(($1 * PAGE)) /dev/stdin
}

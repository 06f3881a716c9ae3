#!/usr/bin/env bash
# The library on an NBD server, and with a cache file.

# shellcheck source=tests/mount/support/nbd.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/../mount/support/nbd.sh"

# shellcheck source=tests/library/driver.sh
source "$(dirname "$0")/driver.sh"

an_export_is_read_and_written() {
    serve 1M
    expect_text 3 first
    expect_text 200 second
    drive cache_bytes=$((8 * PAGE)) open "$uri" write 3 first dump write 200 second close >/dev/null
    cmp backing expected
    drive ro=1 open "$uri" dump close | cmp - expected
    fails_with 'new: No space left' drive open "$uri" new third
    fails_with 'less than the size asked for' drive image_bytes=$((2 * MIB)) open "$uri"
}
check an_export_is_read_and_written

an_export_has_one_writer() {
    serve 1M
    mount_export
    fails_with 'in use and locked' drive open "$uri"
}
check an_export_has_one_writer

a_lost_server_fails_a_call_after_the_timeout() {
    serve 1M
    fails_with 'read: Input/output error' \
        drive timeout_ms=1000 open "$uri" run "kill -KILL $server" read 9
    server=
}
check a_lost_server_fails_a_call_after_the_timeout

# Each pool's timeout needs the clock, which they share.
one_pool_outlasts_another() {
    serve 1M
    fails_with 'read: Input/output error' drive ro=1 timeout_ms=1000 open "$uri" open "$uri" \
        close run "kill -KILL $server" read 9
    server=
}
check one_pool_outlasts_another

a_cache_file_stays_warm() {
    serve 1M
    drive "${cached[@]}" open "$uri" dump close | cmp - expected
    drive "${cached[@]}" open "$uri" dump stats close 2>log | cmp - expected
    grep -q '^pages_read=0 cache_file_hits=256 ' log
}
check a_cache_file_stays_warm

what_was_synced_survives_a_kill() {
    serve 1M --filter=error error-pwrite-rate=100% error-pwrite-file="$PWD/fail-writes"
    touch fail-writes
    expect_text 7 synced
    fails_with "cache_file_dirty_bytes=$PAGE" \
        drive "${cached[@]}" open "$uri" write 7 synced sync stats die
    rm fail-writes
    differ backing expected
    fails_with "may lack changes that are in the cache file $PWD/cache" drive open "$uri"
    if [[ $1 == library ]]; then
        drive "${cached[@]}" open "$uri" dump close | cmp - expected
    else
        mount_export cache_file=cache
        cmp mnt/disk expected
        unmount_image
    fi
    cmp backing expected
    drive open "$uri" close
}
check what_was_synced_survives_a_kill library
check what_was_synced_survives_a_kill mount

a_failed_drain_fails_the_close_and_loses_nothing() {
    serve 1M
    expect_text 7 kept
    fails_with 'the changes are safe in the cache file' drive "${cached[@]}" timeout_ms=1000 \
        open "$uri" write 7 kept run "kill -KILL $server" close
    [[ $message == *'close: '* ]] || fail "the close succeeded: $message"
    start_server
    drive "${cached[@]}" open "$uri" close
    cmp backing expected
}
check a_failed_drain_fails_the_close_and_loses_nothing

writethrough_syncs_to_the_image() {
    random_image 1M
    expect_text 7 through
    drive "${cached[@]}" write_mode=writethrough open image write 7 through sync \
        run 'cmp image expected' close
}
check writethrough_syncs_to_the_image

a_refusal_has_a_way_out() {
    serve 1M
    fails_with 'created a cache file' drive "${cached[@]}" open "$uri" write 7 lost run "kill -KILL $server" sync die
    start_server
    fails_with 'recover=forget:' drive open "$uri"
    drive "$(grep -o 'recover=forget:[0-9a-f]*' <<<"$message")" open "$uri" dump close 2>log |
        cmp - expected
}
check a_refusal_has_a_way_out

new_pages_survive_a_kill() {
    head -c $((2 * PAGE)) /dev/zero >expected
    expect_text 0 one
    expect_text 1 two
    fails_with 'created a cache file' drive "${cached[@]}" create=1 open image new one new two sync die
    # Or else a power cut could leave the image too short for what the cache file holds.
    [[ $(blkcachectl inspect --json cache) =~ \"image_bytes\":\ *8192 ]] || fail "the size is not recorded"
    drive "${cached[@]}" open image dump close | cmp - expected
    cmp image expected
    drive "${cached[@]}" open image new three close
    drive "${cached[@]}" open image read 2 close | cmp -n 5 - <(echo three)
}
check new_pages_survive_a_kill

a_file_in_a_folder_that_looks_like_a_scheme_is_a_file() {
    mkdir nbd+unix:
    random_file nbd+unix:/image "$PAGE"
    drive open nbd+unix://image dump close | cmp - nbd+unix:/image
}
check a_file_in_a_folder_that_looks_like_a_scheme_is_a_file

a_wrong_configuration_changes_nothing() {
    random_image 1M
    fails_with "$1" drive "${@:2}" open image
    cmp image expected
    [[ ! -e cache ]]
}
check a_wrong_configuration_changes_nothing 'needs a cache_file' cache_file_size=$((64 * MIB))
check a_wrong_configuration_changes_nothing 'needs a cache_file' write_mode=ordered
check a_wrong_configuration_changes_nothing 'is unknown; use writeback' write_mode=fast
check a_wrong_configuration_changes_nothing 'from 64M to' cache_file=cache cache_file_size=1
check a_wrong_configuration_changes_nothing 'cache_file_size=SIZE creates' cache_file=cache
check a_wrong_configuration_changes_nothing 'in use' cache_file=image
check a_wrong_configuration_changes_nothing 'copy it from the refusal' recover=yes

#!/usr/bin/env bash
# Two versions of an object are never mixed, within a mount or through a cache file.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/support/http.sh"

readonly NO_VALIDATOR='header=ETag: header=Last-Modified:'

# replace_object [SIZE]: new bytes, and a later time. "expected" stays.
replace_object() {
    random_file www/disk "${1:-1M}"
    touch --date '1 hour' www/disk
}

a_change_fails_misses_and_not_hits() {
    local size rule pattern before
    start_web web
    while IFS='|' read -r size rule pattern; do
        random_object 1M
        faults "$rule"
        : >daemon.log
        mount_url
        reads_right 0 $((4 * PAGE))
        replace_object "$size"
        read_fails $((100 * PAGE))
        before=$(requests)
        read_fails $((8 * PAGE)) $((100 * PAGE))
        reads_right 0 $((4 * PAGE))
        expect "$(requests) $(counter resident_pages)" = "$before 4"
        expect "$(logged "the object has changed: .*$pattern.*mount it again")" = 1
        unmount_image
    done <<END
1M||ETag .*412
1M|careless|ETag was
1M|weak header=Last-Modified:|ETag was
1M|header=ETag:|Last-Modified .*412
1M|careless 'header=ETag:W/"same"'|Last-Modified was
2M|$NO_VALIDATOR|size was 1048576
64K|$NO_VALIDATOR|shorter
END
}
check a_change_fails_misses_and_not_hits

a_change_between_the_pieces_of_a_range_is_noticed() {
    serve 1M header=ETag:old
    mount_url
    faults 'most=4096 header=ETag:new' 'times=1 header=ETag:old'
    read_fails 0 $((2 * PAGE))
    expect "$(requests 'range=bytes=4096-8191')" = 1
    expect "$(logged 'the object has changed')" = 1
    expect "$(counter resident_pages)" = 0
}
check a_change_between_the_pieces_of_a_range_is_noticed

a_servers_text_is_logged_short_and_printable() {
    serve 1M
    mount_url
    faults "careless header=ETag:a"$'\e\xc2\x9b'"b$(printf %0200d 0)"
    read_fails 0
    expect "$(logged 'is now a\?\?b0{76}; ')" = 1
}
check a_servers_text_is_logged_short_and_printable

a_change_during_an_outage_is_noticed() {
    serve 1M
    mount_url
    faults status=503
    read_fails "$PAGE" &
    await counter_is connection = reconnecting
    replace_object
    faults
    wait $!
    expect "$(logged 'the object has changed')" = 1
    expect "$(counter connection)" = connected
}
check a_change_during_an_outage_is_noticed

a_weak_etag_may_turn_strong() {
    serve 1M weak
    mount_url
    reads_right 0 "$PAGE"
    faults
    cmp mnt/disk expected
}
check a_weak_etag_may_turn_strong

a_strong_etag_outweighs_the_date() {
    serve 1M
    mount_url
    faults "'header=Last-Modified:Thu, 01 Jan 2015 00:00:00 GMT'"
    cmp mnt/disk expected
}
check a_strong_etag_outweighs_the_date

# cache_file_is kept|emptied: for a new mount of $url, which then fills it.
cache_file_is() {
    local found=emptied
    mount_url cache_file=cache,cache_file_size=64M
    reads_right $((50 * PAGE)) "$PAGE"
    (($(counter pages_read) > 0)) || found=kept
    blkcachectl warm mnt $((50 * PAGE)) "$PAGE"
    unmount_image
    [[ $found == "$1" ]] || fail "line ${BASH_LINENO[0]}: the cache file was $found"
}

# Page 50 is none of the cache file's witnesses, so only the validator can tell.
change_one_page() {
    random_file data "$PAGE"
    write_at expected $((50 * PAGE)) data
    write_at www/disk $((50 * PAGE)) data
    touch --date '1 hour' www/disk
}

a_cache_file_is_kept_as_long_as_the_validator() {
    serve 2M "$1"
    cache_file_is emptied
    cache_file_is kept
    change_one_page
    cache_file_is emptied
    expect "$(logged 'because the image has changed')" = 1
    cache_file_is kept
}
check a_cache_file_is_kept_as_long_as_the_validator ''
check a_cache_file_is_kept_as_long_as_the_validator header=ETag:
check a_cache_file_is_kept_as_long_as_the_validator 'header=ETag:W/\"same\"'

without_a_validator_a_cache_file_is_not_kept() {
    serve 2M "$NO_VALIDATOR"
    cache_file_is emptied
    expect "$(logged 'neither ETag nor Last-Modified')" = 1
    cache_file_is emptied
}
check without_a_validator_a_cache_file_is_not_kept

a_cache_file_outlives_a_signature_but_not_another_parameter() {
    serve 2M
    url="$web_origin/disk?id=1&X-Amz-Date=1&X-Amz-Signature=hidden1"
    cache_file_is emptied
    url="http://me:hidden@127.0.0.1:$web_port/disk?X-Amz-Signature=hidden2&id=1&X-Amz-Date=2"
    cache_file_is kept
    url="$web_origin/disk?id=2&X-Amz-Date=2&X-Amz-Signature=hidden2"
    cache_file_is emptied
    url+='&versionId=7'
    cache_file_is emptied
    expect "$(logged 'because the image is another one')" = 2
}
check a_cache_file_outlives_a_signature_but_not_another_parameter

a_cache_file_outlives_s3_keys_but_not_the_endpoint() {
    random_object 2M www/bucket/disk
    start_s3 --region us-east-1
    cache_file_is emptied
    echo 'OTHER hidden' >s3.keys
    AWS_ACCESS_KEY_ID=OTHER AWS_SECRET_ACCESS_KEY=hidden cache_file_is kept
    start_s3 --region us-east-1
    cache_file_is emptied
}
check a_cache_file_outlives_s3_keys_but_not_the_endpoint

a_cache_file_serves_its_pages_while_the_server_is_away() {
    local reader
    serve 2M
    cache_file_is emptied
    mount_url cache_file=cache
    stop_web
    reads_right $((60 * PAGE)) "$PAGE" &
    reader=$!
    await counter_is connection = reconnecting
    reads_right $((50 * PAGE)) "$PAGE"
    start_web web --port "$web_port"
    wait "$reader"
}
check a_cache_file_serves_its_pages_while_the_server_is_away

#!/usr/bin/env bash
# Reading from a server that is within its rights.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/support/http.sh"

objects_of_any_size_read_right() {
    local size
    start_web web
    for size in 0 1 4095 4097 $((3 * MIB + 17)); do
        random_object "$size"
        mount_url readahead=auto,cache_size=1M
        expect "$(stat -c %s mnt/disk)" = "$size"
        cmp mnt/disk expected
        unmount_image
    done
}
check objects_of_any_size_read_right

offsets_past_4_gib_read_right() {
    local offset=$((5 * 1024 * MIB - 100))
    serve 10000
    write_at www/disk "$offset" expected
    mount_url
    expect "$(stat -c %s mnt/disk)" = $((offset + 10000))
    read_at mnt/disk "$offset" 10000 | cmp - expected
}
check offsets_past_4_gib_read_right

a_read_is_one_conditional_request_on_the_same_connection() {
    serve 1M
    echo 'machine 127.0.0.1 login user password hidden' >.netrc
    HOME=$PWD mount_url
    reads_right $((8 * PAGE)) $((4 * PAGE))
    reads_right $((64 * PAGE)) "$PAGE"
    expect "$(requests)" = 3
    expect "$(requests '^1 1 .* GET /disk .*range=bytes=0-0 ')" = 1
    expect "$(requests '^2 1 .*range=bytes=32768-49151 .*if-match="')" = 1
    expect "$(requests '^3 1 .*accept-encoding=identity')" = 1
    expect "$(requests authorization)" = 0
    expect "$(counter io_engine) $(counter connection) $(counter image_reads)" = 'http connected 2'
}
check a_read_is_one_conditional_request_on_the_same_connection

many_ranges_are_in_flight_on_at_most_32_connections() {
    serve 1M
    mount_url
    faults 'gather=32 delay=0.1'
    read_scattered 48 "$PAGE"
    expect "$(requests)" = 49
    expect "$(cut -d ' ' -f 2 web.requests | sort -u | wc -l)" = 32
}
check many_ranges_are_in_flight_on_at_most_32_connections

a_server_that_takes_two_requests_at_once_is_not_stormed() {
    serve 2M
    mount_url
    faults 'limit=2 delay=0.003'
    read_scattered 200 "$PAGE"
    expect "$(requests)" -lt $(($(counter image_reads) + 70))
    expect "$(counter io_errors)" = 0
}
check a_server_that_takes_two_requests_at_once_is_not_stormed

a_server_that_ignores_a_third_connection_costs_one_stall() {
    local before
    serve 4M
    mount_url timeout=3
    faults 'newer=2 hang' 'gather=2 delay=0.002' 'times=2 delay=0.3'
    read_scattered 64 "$PAGE"
    before=$(requests)
    read_scattered 256 "$PAGE"
    expect $(($(requests) - before)) -le $((256 - 64 + 2))
}
check a_server_that_ignores_a_third_connection_costs_one_stall

unusual_answers_read_right() {
    local rule
    serve 100000
    for rule in chunked interim most=5000 'most=30000 chunked' header=Connection:close \
        header=Content-Encoding:identity padding=60000 weak header=ETag: \
        'header=ETag:unquoted' 'weak header=Last-Modified:'; do
        faults "$rule"
        mount_url
        reads_right 0 100000 || fail "with $rule"
        unmount_image
    done
    expect "$(logged 'warn|error')" = 0
}
check unusual_answers_read_right

a_200_is_taken_for_a_range_that_is_the_whole_object() {
    serve 10000
    mount_url
    faults whole
    reads_right 0 10000
}
check a_200_is_taken_for_a_range_that_is_the_whole_object

wrong_answers_fail_the_read_and_leave_nothing_cached() {
    local rule pattern offset=0
    serve 1M
    while IFS='|' read -r rule pattern; do
        [[ -n $daemon ]] || mount_url
        faults "spoil $rule"
        read_fails $((offset += 8 * PAGE))
        expect "$(logged "at offset $offset: .*$pattern")" = 1
        faults
        reads_right "$offset" "$PAGE"
        ((offset % (64 * PAGE) != 0)) || unmount_image # before the log's limit
    done <<'END'
shift=1|wrong range
shift=-4096|wrong range
more=1|wrong range
multipart|no Content-Range
'header=Content-Range:bytes 0-4095/*'|no Content-Range
'extra=Content-Range: bytes 1-2/3'|two values for Content-Range
'extra=ETag: "second"'|two values for ETag
header=Content-Length:4097 surplus=1|Content-Length does not fit
chunked surplus=1|longer than its range
header=Content-Encoding:gzip|compressed
header=ETag:|stopped sending ETag
whole|does not answer range requests
whole endless|does not answer range requests
status=200|does not answer range requests
most=1|only a few bytes
padding=70000|headers are over the limit of 64 KiB
padding=200000 wide|headers are over the limit of 64 KiB
status=403 endless|HTTP 403
status=404|HTTP 404
status=304|HTTP 304
raw=nonsense|not valid HTTP
END
}
check wrong_answers_fail_the_read_and_leave_nothing_cached

a_refused_range_is_not_asked_for_page_by_page() {
    serve 2M
    mount_url
    faults status=403
    read_fails 0 "$MIB"
    expect "$(requests)" -le 12
    expect "$(logged 'HTTP 403')" -le 2
}
check a_refused_range_is_not_asked_for_page_by_page

a_refused_page_fails_alone() {
    serve 1M
    mount_url
    faults 'at=0 status=403'
    read_fails 0 $((16 * PAGE))
    await counter_is resident_pages = 15
    reads_right "$PAGE" $((15 * PAGE))
    expect "$(counter pages_read)" = 15
}
check a_refused_page_fails_alone

the_file_is_all_data_and_cannot_be_written() {
    serve 100000
    mount_url
    fails_with 'Read-only' write_at mnt/disk 0 expected
    sync mnt/disk
    expect "$("$PYTHON" -c 'import os; file = os.open("mnt/disk", os.O_RDONLY)
print(os.lseek(file, 5000, os.SEEK_DATA), os.lseek(file, 0, os.SEEK_HOLE))')" = '5000 100000'
}
check the_file_is_all_data_and_cannot_be_written

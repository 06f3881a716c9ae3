#!/usr/bin/env bash
# The library on web servers and on S3.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/../http/support/http.sh"
# shellcheck source=tests/library/driver.sh
source "$(dirname "$0")/driver.sh"

https_is_verified_read_and_cached() {
    random_object 256K
    make_certificate web
    start_web web --certificate web.pem
    fails_with 'certificate' drive ro=1 open "$url"
    fails_with 'read-only|needs ro|with ro' drive ca_file=web.crt open "$url"
    for _ in 1 2; do
        drive ro=1 ca_file=web.crt "${cached[@]}" open "$url" dump stats close 2>log | cmp - expected
    done
    grep -q '^pages_read=0 cache_file_hits=64 ' log
}
check https_is_verified_read_and_cached

two_objects_on_s3_are_open_at_once() {
    start_s3
    random_object 64K www/bucket/one
    random_object 64K www/bucket/two
    drive ro=1 open s3://bucket/one open s3://bucket/two dump close dump close |
        cmp - <(cat www/bucket/{two,one})
}
check two_objects_on_s3_are_open_at_once

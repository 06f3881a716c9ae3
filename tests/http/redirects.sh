#!/usr/bin/env bash
# Redirects, their targets that expire, and mirrors.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/support/http.sh"

five_redirects_are_followed_once_and_six_are_refused() {
    random_object 1M 'www/d/a b'
    start_web web
    url=$web_origin/hop1
    faults 'path=/hop0 redirect=hop1' 'path=/hop1 status=301 redirect=/x/y/hop2?hidden' \
        'path=/x/y/hop2 status=303 redirect=../hop3' \
        "path=/x/hop3 status=307 redirect=//127.0.0.1:$web_port/hop4" \
        "path=/hop4 status=308 endless redirect=$web_origin/d/hop5" \
        "path=/d/hop5 'redirect=a b#part'" 'path=/loop redirect=loop'
    mount_url
    reads_right 0 "$PAGE"
    reads_right $((8 * PAGE)) "$PAGE"
    expect "$(requests hop) $(requests /d/a%20b)" = '5 3'
    expect "$(counter image)" = "$url"
    unmount_image
    for url in "$web_origin"/{hop0,loop}; do
        mount_is_refused 'more than 5 redirects'
    done
    expect "$(requests /loop)" = 6
}
check five_redirects_are_followed_once_and_six_are_refused

https_may_follow_http_and_not_the_reverse() {
    local plain
    make_certificate secure
    serve 100000
    plain=$web_origin
    start_web secure --certificate secure.pem
    faults_of secure "path=/down redirect=$plain/disk?hidden"
    url=$web_origin/down
    mount_is_refused 'from HTTPS down to HTTP' ca_file=secure.crt
    expect "$(requests)" = 0

    faults "redirect=$web_origin/disk"
    url=$plain/up
    mount_is_refused "redirected to $web_origin: cannot verify"
    mount_url ca_file=secure.crt
    cmp mnt/disk expected
}
check https_may_follow_http_and_not_the_reverse

a_password_goes_to_its_own_origin_alone() {
    local other
    random_object 100000
    start_web other
    other=$web_origin
    start_web web
    faults 'login=me:hidden' 'path=/first redirect=/second' "path=/second redirect=${other#http:}/disk"
    url=http://me:hidden@127.0.0.1:$web_port/first
    mount_url
    cmp mnt/disk expected
    expect "$(requests authorization=Basic)" = 2
    expect "$(requests_to other authorization)" = 0
}
check a_password_goes_to_its_own_origin_alone

a_target_that_expires_is_replaced() {
    local code serial=1
    serve 1M 'path=/start redirect=/disk?sig=hidden1'
    url=$web_origin/start
    mount_url log_level=debug
    for code in 400 401 403 404 410; do
        faults "path=hidden$serial status=$code" "path=/start redirect=/disk?sig=hidden$((++serial))"
        reads_right $((serial * 8 * PAGE)) "$PAGE"
        reads_right $(((serial * 8 + 2) * PAGE)) "$PAGE"
        expect "$(requests /start)" = "$serial"
    done
    faults 'path=/disk status=403' 'path=/start redirect=/disk?sig=hidden'
    read_fails "$PAGE"
    expect "$(requests /start)" = $((serial + 1))
}
check a_target_that_expires_is_replaced

# Mounts through the redirector "web", which leads to the mirror "first", and then to "second".
mount_through_mirrors() {
    local origin
    random_object 1M
    start_web second
    origin=$web_origin
    start_web first
    first=$web
    first_port=$web_port
    faults "redirect=$web_origin/disk"
    start_web web
    mount_url
    faults "redirect=$origin/disk"
    reads_right 0 "$PAGE"
    expect "$(requests) $(requests_to second)" = '1 0'
}

a_mirror_that_stays_away_is_replaced() {
    local before
    mount_through_mirrors
    web=$first stop_web
    reads_right $((8 * PAGE)) "$PAGE"
    before=$(requests)
    cmp mnt/disk expected
    expect "$(requests)" = "$before"
}
check a_mirror_that_stays_away_is_replaced

a_mirror_with_another_validator_is_not_believed() {
    local reader
    mount_through_mirrors
    faults_of second 'careless spoil header=ETag:\"other\"'
    web=$first stop_web
    reads_right $((8 * PAGE)) "$PAGE" &
    reader=$!
    await grep -q 'another validator' daemon.log
    start_web first --port "$first_port"
    wait "$reader"

    faults_of first status=404
    read_fails $((16 * PAGE))
    expect "$(logged 'at offset 65536: redirected to .*another validator.*mount again')" = 1
    expect "$(logged 'the object has changed')" = 0
}
check a_mirror_with_another_validator_is_not_believed

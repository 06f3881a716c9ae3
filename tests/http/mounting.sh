#!/usr/bin/env bash
# What is refused at mount, with which words; secrets; proxies.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/support/http.sh"

a_server_that_will_not_do_is_refused_with_cause_and_cure() {
    local rule pattern
    serve 100000
    url+='?id=hidden'
    while IFS='|' read -r rule pattern; do
        faults "$rule"
        : >web.requests
        mount_is_refused "^blkcache: $web_origin/disk: .*$pattern"
        expect "$(requests)" = 1
    done <<END
whole|does not answer range requests; use one that does
whole endless|does not answer range requests
whole chunked|does not answer range requests
status=401|HTTP 401: .*put USER:PASSWORD@ before the host
status=403|HTTP 403: access is denied; if the URL has expired
status=404 endless|HTTP 404: there is no such object; check the URL
status=204|HTTP 204: that is no answer to a range request
status=302|HTTP 302: that is no answer to a range request
status=416 'header=Content-Range:bytes */5'|HTTP 416
header=Content-Encoding:br|without a Content-Encoding
header=Transfer-Encoding:gzip,chunked chunked|(encoded|not valid HTTP)
'header=Content-Range:bytes 0-0/*'|the object's size
'header=Content-Range:bytes 0-0/99999999999999999999'|the object's size
header=ETag:$(printf %0600d 0)|ETag is over 511 bytes
padding=70000|over the limit of 64 KiB
raw=SSH-2.0-hidden|not valid HTTP.*check the scheme and the port
redirect=file:///etc/passwd|no http or https URL
redirect=ftp://127.0.0.1:$web_port/hidden|no http or https URL
status=503 header=Retry-After:3600|asks for a pause of 3600 s; try again then, or raise timeout
END
    faults
    url=https://127.0.0.1:$web_port/disk
    mount_is_refused 'TLS failed' timeout=1
    stop_web
    mount_is_refused 'cannot connect: .*check the address'
}
check a_server_that_will_not_do_is_refused_with_cause_and_cure

wrong_options_and_urls_are_refused() {
    serve 100000
    refused 1 'can only be read; add -o ro' blkcache "$url" mnt
    mount_is_refused 'missing: cannot read the certificates' ca_file=missing
    mount_is_refused 'expected: holds no certificate in PEM form' ca_file=expected
    for url in http:// "http:///127.0.0.1:$web_port/disk" "http://me:hidden/x@127.0.0.1:$web_port/" \
        'https://[::1/?hidden' 'http://127.0.0.1:65536/?hidden'; do
        mount_is_refused 'cannot use the URL: .*write http'
    done
    url="$web_origin/?$(printf %020000d 0)hidden"
    mount_is_refused 'URL is too long'
    expect "$(requests)" = 0
}
check wrong_options_and_urls_are_refused

a_url_is_taken_as_a_browser_would() {
    random_object 10000 'www/a b/ü.img'
    start_web web
    url="HTTP://127.0.0.1:$web_port/x/../a b/ü.img?q=a b#hidden"
    mount_url
    cmp mnt/disk expected
    expect "$(requests ' /a%20b/%C3%BC.img\?q=a%20b ')" = "$(requests)"
    expect "$(counter image)" = "$web_origin/a%20b/%C3%BC.img"
}
check a_url_is_taken_as_a_browser_would

the_password_and_the_query_are_sent_and_shown_nowhere() {
    serve 1M 'login=hiddenuser:hidden/@pw'
    url="http://hiddenuser:hiddenwrong@127.0.0.1:$web_port/disk"
    mount_is_refused 'does not accept the user name and password'

    url="http://hiddenuser:hidden%2F%40pw@127.0.0.1:$web_port/disk?Signature=hidden&id=hidden"
    mount_url log_level=debug,cache_file=cache,cache_file_size=64M,trace=trace,warm_file=warm
    faults 'login=hiddenuser:hidden/@pw' 'times=1 status=500' 'times=2 reset'
    reads_right $((99 * PAGE)) "$PAGE"
    expect "$(requests 'Signature=hidden&id=hidden')" = $(($(requests) - 1))
    faults status=403
    read_fails $((101 * PAGE))
    expect "$(logged 'the signed URL has expired')" = 1
    {
        blkcachectl stats mnt
        blkcachectl stats --json mnt
        blkcachectl stats --prometheus mnt
        cat /proc/self/mountinfo
    } >shown
    unmount_image
    blkcachectl inspect --json cache >>shown
    mkdir -p state
    has_no_secret shown cache trace warm state
}
check the_password_and_the_query_are_sent_and_shown_nowhere

certificates_are_verified() {
    make_certificate right
    make_certificate stranger
    make_certificate misnamed DNS:elsewhere.invalid
    random_object 10000
    start_web misnamed --certificate misnamed.pem
    mount_is_refused "cannot verify the server's certificate: .*name" ca_file=misnamed.crt
    start_web web --certificate right.pem
    mount_is_refused "cannot verify the server's certificate: .*ca_file"
    mount_is_refused "cannot verify the server's certificate" ca_file=stranger.crt
    expect "$(requests)$(requests_to misnamed)" = 00
}
check certificates_are_verified

a_daemon_in_the_background_keeps_its_certificates_and_closes_on_exec() {
    local file flags
    make_certificate web
    random_object 100000
    faults header=Connection:close
    start_web web --certificate web.pem
    blkcache -o ro,readahead=0,ca_file=web.crt,pid_file=pid "$url" mnt
    adopt pid
    rm web.crt
    reads_right 0 "$PAGE"
    faults
    cmp mnt/disk expected
    for file in "/proc/$adopted/fd/"*; do
        [[ $(readlink "$file") == @(socket:|/memfd:|pipe:)* ]] || continue
        flags=$(sed -n 's/^flags:\s*//p' "/proc/$adopted/fdinfo/${file##*/}")
        ((flags & 02000000)) || fail "survives exec: $(ls -l "$file")"
    done
    expect -n "$flags"
    blkcache -o ro,readahead=0 "$url" mnt # the very mount that is there
    blkcachectl unmount mnt
}
check a_daemon_in_the_background_keeps_its_certificates_and_closes_on_exec

proxies_come_from_the_usual_variables() {
    local proxy secure
    make_certificate secure
    random_object 100000
    start_web secure --certificate secure.pem
    secure=$web_port
    start_web proxy
    proxy=http://user:hidden@127.0.0.1:$web_port

    # The proxy has the same folder, so it answers for the server.
    url=http://127.0.0.1:$secure/disk
    http_proxy=$proxy mount_url
    cmp mnt/disk expected
    unmount_image
    expect "$(requests_to proxy "GET $url .*proxy-authorization=Basic")" = "$(requests_to proxy)"

    url=https://127.0.0.1:$secure/disk
    faults_of proxy "tunnel=$secure"
    https_proxy=$proxy mount_url ca_file=secure.crt
    cmp mnt/disk expected
    unmount_image
    expect "$(requests_to proxy CONNECT)" -ge 1
    expect "$(requests_to secure proxy-authorization)" = 0

    faults_of proxy status=407
    HTTPS_PROXY=$proxy mount_is_refused 'the proxy did not connect .*407.*password'
    https_proxy=odd${proxy} mount_is_refused 'cannot connect'
    https_proxy=$proxy no_proxy=127.0.0.1 mount_url ca_file=secure.crt
    cmp mnt/disk expected
}
check proxies_come_from_the_usual_variables

a_program_with_several_pools_is_left_as_it_was() {
    make_certificate web
    random_object 100000
    faults 'chance=0.2 reset' 'chance=0.2 header=Connection:close'
    start_web web --certificate web.pem
    "$BLKCACHE_BUILD/tests/http/guest" "$url" web.crt expected &>output || fail "$(<output)"
    expect "$(<output)" = ''
}
check a_program_with_several_pools_is_left_as_it_was

# As BusyBox's does.
a_server_that_misreads_the_first_range_is_asked_for_two_bytes() {
    serve 100000 'times=1 more=99999'
    mount_url
    expect "$(requests 'range=bytes=0-1 ')" = 1
    cmp mnt/disk expected
}
check a_server_that_misreads_the_first_range_is_asked_for_two_bytes

#!/usr/bin/env bash
# Against a real web server.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/support/http.sh"

connections() {
    cut -d ' ' -f 1 nginx.requests | sort -u | wc -l
}

an_object_reads_right_on_reused_connections() {
    local origin
    random_object $((8 * MIB + 123))
    : >www/empty
    start_nginx 'gzip on; gzip_types *; gzip_min_length 0;'
    for origin in "$plain_origin" "$secure_origin"; do
        : >nginx.requests
        url=$origin/disk mount_url readahead=64K,cache_size=4M,ca_file=nginx.crt
        cmp mnt/disk expected
        unmount_image
        expect "$(requests_to nginx)" -gt 64
        expect "$(connections)" -le 32
        url=$origin/empty mount_url ca_file=nginx.crt
        expect "$(stat -c %s mnt/disk)" = 0
        unmount_image
    done
}
check an_object_reads_right_on_reused_connections

short_lived_connections_resume_their_tls_session() {
    local page
    random_object 1M
    start_nginx 'keepalive_requests 2;'
    url=$secure_origin/disk mount_url ca_file=nginx.crt
    for page in 2 4 6 8 10 12 14; do
        reads_right $((page * PAGE)) "$PAGE"
    done
    expect "$(connections) $(requests_to nginx ' r 206')" = '4 6'
    expect "$(counter reconnections)" = 0
}
check short_lived_connections_resume_their_tls_session

a_limit_on_connections_is_kept_to() {
    random_object 2M
    start_nginx 'limit_conn clients 2;' 'limit_rate 3m;'
    url=$plain_origin/disk mount_url
    freeze "$nginx" # so that the requests reach it together
    read_scattered 16 $((16 * PAGE)) &
    await counter_is misses -ge 256
    kill -CONT "$nginx"
    wait $!
    expect "$(requests_to nginx ' 503 ')" -gt 0
    expect "$(counter io_errors)" = 0
}
check a_limit_on_connections_is_kept_to

refusals_name_cause_and_cure() {
    random_object 1M
    echo 'me:{PLAIN}hidden' >passwords
    # shellcheck disable=SC2016 # nginx expands it
    start_nginx 'location /whole { alias www/disk; max_ranges 0; }' \
        'location /private { alias www/disk; auth_basic x; auth_basic_user_file passwords; }' \
        'location /closed { deny all; }' 'location /down { return 302 http://$host:$server_port/; }'
    url=$secure_origin/disk mount_is_refused 'cannot verify .*ca_file'
    url=$secure_origin/down mount_is_refused 'from HTTPS down to HTTP' ca_file=nginx.crt
    url=${plain_origin/http/https}/disk mount_is_refused 'check that the port is one for https'
    url=$plain_origin/whole mount_is_refused 'does not answer range requests'
    url=$plain_origin/private mount_is_refused 'HTTP 401'
    url=$plain_origin/closed mount_is_refused 'HTTP 403'
    url=$plain_origin/missing mount_is_refused 'HTTP 404'
    url=${secure_origin/\/\//\/\/me:hidden@}/private mount_url ca_file=nginx.crt
    cmp mnt/disk expected
}
check refusals_name_cause_and_cure

a_restart_is_ridden_out_and_a_new_file_is_noticed() {
    local reader
    random_object 1M
    start_nginx
    url=$secure_origin/disk mount_url ca_file=nginx.crt
    web=$nginx stop_web
    reads_right 0 "$PAGE" &
    reader=$!
    await counter_is connection = reconnecting
    start_nginx
    wait "$reader"
    expect "$(counter reconnections)" = 1

    random_file www/disk 1M
    touch --date '1 hour' www/disk
    read_fails $((8 * PAGE))
    reads_right 0 "$PAGE"
    expect "$(logged 'the object has changed')" = 1
}
check a_restart_is_ridden_out_and_a_new_file_is_noticed

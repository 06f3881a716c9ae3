# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# One object on nginx, behind a relay that delays each round trip, TCP's handshake included.

define_job url-random-1 "4 KiB random read, depth 1" --rw=randread
define_job url-random-32 "4 KiB random read, depth 32" --rw=randread --ioengine=libaio --iodepth=32

contender_titles+=(
    [nbdkit-curl]="nbdkit curl, nbdfuse"
    [nbdkit-curl-multi]="nbdkit curl, 32 connections"
    [nbdkit-curl-cache]="nbdkit curl with cache"
    [nbdkit-curl-ahead]="nbdkit curl with readahead"
    [qemu-curl]="qemu-nbd curl, nbdfuse"
    [rclone-http]="rclone mount"
    [rclone-http-cache]="rclone mount with cache"
)
url_stream_peers=(nbdkit-curl-cache nbdkit-curl-ahead qemu-curl rclone-http rclone-http-cache)
# A cache cannot help reads that never repeat.
url_random_peers=(nbdkit-curl-multi qemu-curl rclone-http)

define_section http "An object on a web server 20 ms away"
define_rows stream-read "blkcache nbdkit-curl ${url_stream_peers[*]}"
define_rows "url-random-1 url-random-32" "blkcache nbdkit-curl ${url_random_peers[*]}"
first_round_only nbdkit-curl-ahead
not_in_quick 'url-random-*/*' '*/*-cache' '*/*-ahead'

readonly URL_LINK_MIB=1200 # 10 Gbit/s

# serve_url IMAGE: sets "url".
serve_url() {
    mkdir -p state/www
    ln "$1" state/www/disk
    cat "$1" >/dev/null
    cat >state/nginx.conf <<END
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    $(printf '%s_temp_path .; ' client_body proxy fastcgi uwsgi scgi)
    access_log off;
    sendfile on;
    server {
        listen unix:state/nginx.socket;
        root www;
        autoindex on; # for rclone
    }
}
END
    PATH=$PATH:/usr/sbin:$source_dir/build/tools \
        start_daemon nginx -p "$PWD/state" -c nginx.conf -e stderr
    await_ready test -s state/nginx.pid
    start_daemon "$build/bench-relay" tcp:state/port state/nginx.socket 20 $((URL_LINK_MIB * 1024))
    await_ready test -s state/port
    url=http://127.0.0.1:$(<state/port)/disk
}

# nbdfuse has one request in flight on each connection, and takes several if the server allows it.
mount_curl_server() {
    start_mount mounts/front nbdfuse --readonly --connections 32 "$file" --unix state/curl.socket
}

# start_nbdkit_curl [NBDKIT-ARGUMENT]...
start_nbdkit_curl() {
    serve_nbd curl --readonly curl url="$url" "$@"
    mount_curl_server
}

# start_qemu_curl READ-AHEAD-BYTES
start_qemu_curl() {
    start_daemon qemu-nbd --read-only --persistent --shared 0 --socket "$PWD/state/curl.socket" \
        --pid-file state/curl.pid \
        --image-opts "driver=raw,file.driver=http,file.url=$url,file.readahead=$1"
    await_ready test -s state/curl.pid
    mount_curl_server
}

# start_rclone_http [RCLONE-ARGUMENT]...
start_rclone_http() {
    start_mount mounts/front rclone mount :http: mounts/front --http-url "${url%disk}" \
        --config /dev/null --read-only --attr-timeout 1h --cache-dir "$PWD/state/cache" "$@"
}

# start_url_contender NAME JOB: a peer has the settings that suit the job. The curl plugin allows one
# connection, but on an object that nobody writes, several are safe.
start_url_contender() {
    local several=(--filter=multi-conn multi-conn-mode=unsafe)
    local cache=(--filter=cache cache-on-read=true)
    case $1/$2 in
    blkcache/*) start_blkcache "$url" 256M ro ;;
    nbdkit-curl/*) start_nbdkit_curl ;;
    nbdkit-curl-multi/*) start_nbdkit_curl "${several[@]}" ;;
    nbdkit-curl-cache/*) start_nbdkit_curl "${cache[@]}" cache-min-block-size=16M ;;
    nbdkit-curl-ahead/*)
        start_nbdkit_curl "${several[@]}" --filter=readahead "${cache[@]}" cache-min-block-size=1M
        ;;
    qemu-curl/stream-read) start_qemu_curl $((32 << 20)) ;;
    qemu-curl/*) start_qemu_curl 0 ;;
    rclone-http/*) start_rclone_http ;;
    rclone-http-cache/*) start_rclone_http --vfs-cache-mode full ;;
    esac
    mark_all_disposable
}

measure_http() {
    local delay_ms=20 job url
    export no_proxy=127.0.0.1 NO_PROXY=127.0.0.1
    data_image 1280M
    for job in "${@:2}"; do
        reset_contender
        serve_url images/1280M
        start_url_contender "$1" "$job"
        run_job "$job" --readonly --runtime="$(far_milliseconds "$1")ms"
        record "$job" rate "$rate"
        record_traffic "$job" "$1"
        stop_daemons
    done
}

can_run_http() {
    [[ $(ldd "$programs/blkcache") == *libcurl* ]]
}

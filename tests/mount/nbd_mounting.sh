#!/usr/bin/env bash
# Mounting an NBD URI: what is refused, what stays secret, and the lock.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"

readonly TAKEN='in use|mounted'

# not_mounted PATTERN URI [OPTIONS]: in the foreground and in the background alike.
not_mounted() {
    refused 1 "$1" blkcache ${3:+-o "$3"} "$2" mnt
    refused 1 "$1" blkcache -f ${3:+-o "$3"} "$2" mnt
    unmounted mnt
}

# --- Refusals

a_wrong_uri_is_refused() {
    not_mounted "$2" "$1"
}
check a_wrong_uri_is_refused 'nbd+unix:///' 'socket'
check a_wrong_uri_is_refused 'nbd+pigeon:///?socket=socket' 'not a kind of NBD URI'
check a_wrong_uri_is_refused 'nbd+unix://[/?socket=socket' 'not valid'
check a_wrong_uri_is_refused "$uri" 'no such file'

a_refused_connection_is_reported() {
    [[ $1 == unix ]] || use_tcp
    serve 1M
    end_server KILL
    not_mounted 'connection refused' "$uri"
}
check a_refused_connection_is_reported unix
check a_refused_connection_is_reported tcp

# Serves "exports/one" and "exports/two" under those names.
serve_two_exports() {
    mkdir exports
    random_file exports/one 1M
    random_file exports/two 1M
    start_nbdkit file dir=exports
    uri='nbd+unix:///one?socket=socket'
}

an_unknown_export_is_refused() {
    serve_two_exports
    not_mounted 'export is unknown' 'nbd+unix:///three?socket=socket'
}
check an_unknown_export_is_refused

a_server_that_never_answers_is_given_up() {
    serve 1M
    freeze_server
    refused 1 'did not answer' blkcache -o timeout=0 "$uri" mnt
    unmounted mnt
}
check a_server_that_never_answers_is_given_up

a_read_only_export_needs_ro() {
    serve 1M --readonly
    not_mounted 'read-only.*\<ro\>' "$uri"
    mount_export ro
    cmp mnt/disk expected
}
check a_read_only_export_needs_ro

an_export_cannot_grow() {
    serve 1M
    not_mounted 'size|grow' "$uri" size=2M
    mount_export size=512K
    cmp mnt/disk expected
    expect ! -e nbd+unix:
}
check an_export_cannot_grow

options_for_local_images_have_no_effect() {
    serve 1M
    mount_export "$1"
    write_new 5000 100000
    sync_stores_everything
}
check options_for_local_images_have_no_effect image_io=direct,io_engine=uring
check options_for_local_images_have_no_effect image_io=buffered,io_engine=threads

# --- TLS and secrets

# no_secret_in FILE...
no_secret_in() {
    ! grep -E "keyholder|hunter2|hidden|$(cut -d : -f 2 hidden.psk)" "$@" || fail "a secret shows"
}

a_failed_tls_handshake_is_reported() {
    serve_with_tls 1M
    make_key hidden.psk.wrong
    not_mounted 'tls' "$uri.wrong"
    no_secret_in <<<"$message"
    not_mounted 'tls' "$uri.missing"
    no_secret_in <<<"$message"
    not_mounted 'tls' "${uri/keyholder/keyholder:hunter2}"
    no_secret_in <<<"$message"
    not_mounted 'tls' 'nbd+unix:///?socket=socket'
}
check a_failed_tls_handshake_is_reported

tls_is_not_dropped_for_a_server_without_it() {
    serve_with_tls 1M
    end_server TERM
    serve 1M --tls=off
    not_mounted 'tls' "$uri"
}
check tls_is_not_dropped_for_a_server_without_it

a_wrong_uri_keeps_its_secrets() {
    make_key hidden.psk
    not_mounted '.' "$1"
    no_secret_in <<<"$message"
}
check a_wrong_uri_keeps_its_secrets 'nbds+unix://keyholder:hunter2@[/?socket=socket&key=hidden'
check a_wrong_uri_keeps_its_secrets 'nbds+pigeon://keyholder:hunter2@/?socket=socket&key=hidden'
check a_wrong_uri_keeps_its_secrets 'nbds+unix://keyholder:hunter2@/?key=hidden'

# The daemon has left its folder by the time it connects again.
a_background_mount_reconnects_by_relative_paths_and_shows_no_secret() {
    serve_with_tls 1M
    uri+='&token=hidden'
    blkcache -o log_level=debug,log_file=daemon.log,pid_file=pid,trace=trace "$uri" mnt
    adopt pid
    end_server KILL
    start_server
    write_new 5000 100000
    sync_stores_everything
    expect "$(counter reconnections)" = 1
    mkdir other
    refused 1 "$TAKEN" blkcache "$uri" other
    {
        echo "$message"
        blkcachectl stats mnt
        blkcachectl stats --json mnt
        blkcachectl stats --prometheus mnt
        grep -F " $PWD/mnt " /proc/self/mountinfo
    } >shown
    [[ $(counter image) == nbds+unix://*socket=*socket ]]
    [[ $(findmnt --noheadings --output SOURCE mnt) == nbds+unix://*socket=*socket ]]
    blkcachectl unmount mnt
    no_secret_in shown daemon.log trace
}
check a_background_mount_reconnects_by_relative_paths_and_shows_no_secret

# make_authority FOLDER: a certificate authority, and a server's certificate from it for $host.
make_authority() (
    mkdir "$1"
    cd "$1"
    certtool --generate-privkey --key-type ecdsa --outfile ca-key.pem
    certtool --generate-privkey --key-type ecdsa --outfile server-key.pem
    printf '%s\n' "cn = $1" ca cert_signing_key >ca.info
    printf '%s\n' "cn = $host" "ip_address = $host" tls_www_server signing_key >server.info
    certtool --generate-self-signed --load-privkey ca-key.pem --template ca.info \
        --outfile ca-cert.pem
    certtool --generate-certificate --load-privkey server-key.pem --template server.info \
        --load-ca-privkey ca-key.pem --load-ca-certificate ca-cert.pem --outfile server-cert.pem
)

a_servers_certificate_is_checked() {
    require certtool
    use_tcp
    make_authority ours &>/dev/null
    make_authority theirs &>/dev/null
    serve 1M --tls=require --tls-certificates="$PWD/ours"
    not_mounted 'tls' "nbds://$host:$port?tls-certificates=theirs"
    blkcache -o pid_file=pid "nbds://$host:$port?tls-certificates=ours" mnt
    adopt pid
    end_server KILL
    start_server
    cmp mnt/disk expected
    blkcachectl unmount mnt
}
check a_servers_certificate_is_checked

a_socket_may_have_any_name() {
    address=(--unix 'a b,c&d%e"f')
    serve 1M
    uri='nbd+unix:///?socket=a%20b,c%26d%25e%22f'
    mount_export
    cmp mnt/disk expected
}
check a_socket_may_have_any_name

# --- The lock

# taken URI...: none can be mounted, not even read-only. Each refusal takes a second.
taken() {
    local spelling jobs=()
    mkdir other
    for spelling; do
        refused 1 "$TAKEN" blkcache "$spelling" other &
        jobs+=($!)
    done
    refused 1 "$TAKEN" blkcache -o ro "$1" other
    await_jobs "${jobs[@]}"
    unmounted other
}

a_second_mount_is_refused_however_the_socket_is_spelled() {
    serve_two_exports
    ln -s socket link
    mount_export
    taken "$uri" "nbd+unix:///one?socket="{"$PWD/socket",./exports/../socket,link,%73ocket} \
        'nbd+unix:///%6fne?socket=socket' 'nbd+unix://somebody@/one?socket=socket' \
        'nbd+unix:///one?'{'a=b&socket=socket','socket=socket&a=b'}
}
check a_second_mount_is_refused_however_the_socket_is_spelled

a_second_mount_is_refused_however_the_address_is_spelled() {
    use_tcp
    serve 1M
    mount_export
    taken "nbd://"{,somebody@}"$host:$port"{,/}
}
check a_second_mount_is_refused_however_the_address_is_spelled

the_lock_outlasts_the_server() {
    serve 1M
    mount_export
    end_server KILL
    start_server
    taken "$uri"
}
check the_lock_outlasts_the_server

# mount_other URI OPTIONS: on "other", in the background, as $adopted.
mount_other() {
    mkdir other
    blkcache -o "$2,pid_file=pid" "$1" other
    adopt pid
}

read_only_mounts_share_an_export_and_exclude_a_writer() {
    serve 1M
    mount_export ro
    mount_other "$uri" ro
    cmp other/disk expected
    unmount_image
    refused 1 "$TAKEN" blkcache "$uri" mnt
    blkcachectl unmount other
}
check read_only_mounts_share_an_export_and_exclude_a_writer

another_export_of_the_server_is_free() {
    serve_two_exports
    mount_export
    mount_other "${uri/one/two}" rw
    cmp mnt/disk exports/one
    cmp other/disk exports/two
    blkcachectl unmount other
}
check another_export_of_the_server_is_free

a_mount_waits_for_one_that_is_finishing() {
    local first
    serve 1M --filter=error error-pwrite-rate=100% error-pwrite-file="$PWD/fail-writes"
    mount_export "$LAZY,timeout=200"
    first=$daemon
    write_new 5000 100000
    touch fail-writes
    unmount mnt
    await requests_are 'Write.*error=' -gt 0
    spawn blkcache -f "$uri" mnt 2>second.log
    daemon=$!
    await grep -q waiting second.log
    rm fail-writes
    await_jobs "$first"
    await mounted mnt
    cmp mnt/disk expected
}
check a_mount_waits_for_one_that_is_finishing

a_killed_daemon_leaves_no_lock() {
    serve 1M
    mount_export
    kill_daemon
    unmount mnt
    mount_export
}
check a_killed_daemon_leaves_no_lock

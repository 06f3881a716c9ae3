# shellcheck shell=bash
# What the scripts for HTTP and S3 images start with, in place of lib.sh.
#
# By convention the server "web" serves "www/disk", and $url names that.

[[ ! -w /dev/shm ]] || export TMPDIR=${TMPDIR:-/dev/shm}

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../../mount/support/lib.sh"
# shellcheck source=tests/http/support/servers.sh
source "$(dirname "${BASH_SOURCE[0]}")/servers.sh"

a_build_without_libcurl_says_so() {
    refused 1 "without libcurl, which $1:// images need; install" \
        blkcache -o ro "$1://user:hidden@127.0.0.1:0/disk" mnt
    [[ $message != *hidden* ]] || fail "shows the password: $message"
}

if ! grep -q '^#define HAVE_LIBCURL' "$BLKCACHE_BUILD/config.h"; then
    for scheme in http https s3; do
        check a_build_without_libcurl_says_so "$scheme"
    done
    exit
fi

# serve SIZE [RULE]...
serve() {
    random_object "$1"
    faults "${@:2}"
    start_web web
}

faults() {
    faults_of web "$@"
}

requests() {
    requests_to web "$@"
}

# requests_are PATTERN OPERATOR COUNT, for await.
requests_are() {
    test "$(requests "$1")" "$2" "$3"
}

# mount_url [OPTIONS]: with these options, only what is read is fetched.
mount_url() {
    start_daemon mnt blkcache -f -o "ro,readahead=0${1:+,$1}" "$url" mnt
}

# mount_is_refused PATTERN [OPTIONS]
mount_is_refused() {
    refused 1 "$1" timeout 20 blkcache -f -o "ro${2:+,$2}" "$url" mnt
    has_no_secret - <<<"$message"
}

# read_fails OFFSET [LENGTH]
read_fails() {
    fails_with 'Input/output error' read_at mnt/disk "$1" "${2:-$PAGE}" of=/dev/null
}

# read_scattered COUNT LENGTH: reads so many ranges at once, none beside another, and checks them.
read_scattered() {
    "$PYTHON" -B "$http_support/read_scattered.py" mnt/disk expected "$@"
}

# logged PATTERN: how many lines of the daemon's log match.
logged() {
    grep -Ec -- "$1" daemon.log || true
}

# has_no_secret FILE...: every password, token and key of these tests has this word in it.
has_no_secret() {
    local status=0
    grep -r hidden -- "$@" || status=$?
    ((status == 1)) || fail "a secret is shown"
}

finish_case() {
    [[ -z $daemon ]] || unmount_image
    [[ ! -f daemon.log ]] || has_no_secret daemon.log
}

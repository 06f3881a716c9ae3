# shellcheck shell=bash
# What the scripts that run the commands of docs/recipes.md start with.

# shellcheck source=tests/mount/support/nbd.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "${BASH_SOURCE[0]}")/../mount/support/nbd.sh"
# shellcheck source=tests/http/support/servers.sh
source "$(dirname "${BASH_SOURCE[0]}")/../http/support/servers.sh"

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")

# follow HEADING LINES [TEXT REPLACEMENT]...: runs those lines, a range for sed, of the commands under
# a heading. Each TEXT must be in them. The last daemon that they start becomes $adopted.
follow() {
    local commands
    commands=$(sed -n "/^## $1\$/,/^## /s/^    //p" "$root/docs/recipes.md" | sed -n "$2p")
    [[ -n $commands ]] || fail "there is no recipe '$1'"
    for ((i = 3; i < $#; i += 2)); do
        [[ $commands == *"${!i}"* ]] || fail "the recipe '$1' lacks '${!i}'"
        commands=${commands//"${!i}"/"${*:i+1:1}"}
    done
    (
        # shellcheck disable=SC2317 # the commands call it
        blkcache() {
            command blkcache -o pid_file=pid,log_file=daemon.log "$@" && track "$(<pid)"
        }
        eval "$commands"
    )
    [[ $'\n'$commands != *$'\nblkcache '* ]] || adopt pid
}

# The mounted disk starts as "expected" does. That is then changed through it, and it is unmounted.
reads_and_writes() {
    cmp -n "$(stat -c %s expected)" mnt/disk expected
    write_new 1000 $((300 * KIB)) conv=fsync
    zero_range $((128 * KIB)) $((70 * KIB))
    blkcachectl unmount mnt
}

# serve_https: "www", as $web_origin, with the certificate "web.crt".
serve_https() {
    make_certificate web
    start_web web --certificate web.pem
}

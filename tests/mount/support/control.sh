# shellcheck shell=bash
# For the scripts that test blkcachectl, after lib.sh.

# has_line FILE PATTERN: some whole line matches.
has_line() {
    local text
    text=$(<"$1")
    grep -Eqx -- "$2" <<<"$text" || fail "no line matches '$2' in: $text"
}

# satisfies FILE JQ-CONDITION
satisfies() {
    local json
    json=$(<"$1")
    [[ $(jq "$2" <<<"$json") == true ]] || fail "'$2' does not hold for: $(jq -c . <<<"$json")"
}

stats_satisfy() {
    satisfies <(blkcachectl stats --json mnt) "$1"
}

has_lines() {
    (($(wc -l <"$1") >= $2))
}

# await_more_lines FILE [COUNT]: of two, the second is sure to have been made after this call.
await_more_lines() {
    await has_lines "$1" $(($(wc -l <"$1") + ${2:-2}))
}

# silently COMMAND...: succeeds, and prints nothing on a pipe.
silently() {
    local output
    output=$("$@" 2>&1) || fail "failed: $*: $output"
    [[ -z $output ]] || fail "$* printed: $output"
}

# cached OFFSET LENGTH: that range reads right, without a miss.
cached() {
    local before
    before=$(counter misses)
    reads_right "$1" "$2"
    expect "$(counter misses)" = "$before"
}

#!/usr/bin/env bash
# Whatever the source declares is in --help and in the manual, and the manual is well-formed.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require mandoc
mandoc -Tlint -Wwarning "$BLKCACHE_SOURCE"/man/*.[1-8]
for page in "$BLKCACHE_SOURCE"/man/*.[1-8]; do
    mandoc -Tascii -Owidth=500 "$page" | sed 's/.\x08//g' >"${page##*/}"
done
blkcache --help >blkcache.help
blkcachectl --help >blkcachectl.help

# declared PERL-REGEX FILE...: the names in the source that match.
declared() {
    (cd "$BLKCACHE_SOURCE" && grep -ohP "$@") | sort -u
}

# covers FILE WHAT LEAST TEMPLATE: each of at least LEAST names on standard input is in FILE.
covers() {
    local name count=0
    while read -r name; do
        grep -qE -- "${4/NAME/$name}" "$1" || fail "$1 lacks $name"
        count=$((count + 1))
    done
    ((count >= $3)) || fail "found only $count $2 in the source"
    echo "ok - $1 has all $2"
}

entry='^ +NAME(=| |$)'
word='(^|[^a-z_-])NAME([^a-z_-]|$)'
for file in blkcache.1 blkcache.help; do
    declared '^    \{"\K[a-z_]+(?=", [A-Z]+, FIELD)' src/daemon/options.c |
        covers $file "mount options" 24 "$entry"
    declared '\{"\K[a-z-]+(?=", [a-z]+_argument)' src/daemon/main.c | covers $file flags 3 --NAME
    declared -r '\.name = "\K[a-z-]+' src/policy | grep -vx opt | covers $file policies 5 "$word"
done
for file in blkcachectl.1 blkcachectl.help; do
    declared '\{"\K[a-z]+(?=", command_)' src/ctl/main.c | covers $file commands 6 "$entry"
    declared -r '"\K[a-z-]+(?=", [a-z]+_argument)' src/ctl | covers $file options 12 --NAME
    declared -r '\.name = "\K[a-z-]+' src/policy | covers $file policies 6 "$word"
    declared -r '\.name = "\K[a-z]+' src/trace | covers $file formats 5 "$word"
done
declared '(X\(|\{")\K[a-z_]+(?="?, (STAT_|NULL|"))' src/pool/stats.h src/control/protocol.h src/ctl/stats/figures.c |
    covers blkcachectl.1 statistics 41 "$word"
declared '\{"\K[^"]+(?=", [0-9])' src/ctl/stats/view_rates.c src/ctl/stats/figures.c |
    covers blkcachectl.1 "columns and percentiles" 16 "$word"
declared 'bc_[a-z_]+' src/lib/libblkcache.map | covers libblkcache.3 functions 20 "$word"

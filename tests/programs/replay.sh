#!/usr/bin/env bash
# blkcachectl replay on traces that are small enough to count by hand.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require jq
printf '%s\n' w,0 r,1 r,0 r,2 w,1 r,3 w,3 >trace

counts() {
    blkcachectl replay --json "$@" |
        jq -c 'map([.policy, .cache_bytes, .hits, .misses, .writebacks, .dirty_at_end])'
}

# refused STATUS PATTERN ARGUMENT...
refused() {
    local status=0
    blkcachectl replay "${@:3}" >out 2>err || status=$?
    if [[ -s out || $(wc -l <err) != 1 ]] || ! grep -q -- "$2" err; then
        fail "${*:3}: expected one line with '$2', but got: $(cat out err)"
    fi
    same "${*:3} is refused" "$status" "$1"
}

lru='[["lru",8192,2,5,1,2]]'
same "a file" "$(counts --cache-size 8K --policy lru trace)" "$lru"
same "gzip on a pipe" "$(gzip <trace | counts - --cache-size=8k --policy=lru --format pages)" "$lru"
same "each size with each policy" "$(counts --cache-size 4K,1M --policy lru,clock trace)" \
    '[["lru",4096,1,6,2,1],["clock",4096,1,6,2,1],["lru",1048576,3,4,0,3],["clock",1048576,3,4,0,3]]'
same "the table" "$(blkcachectl replay --cache-size 8K --policy lru trace | tail -n 1 | tr -s ' ')" \
    "8K lru 0.7143 2 5 1 2"

same "an image" "$(counts --cache-size 8K --policy lru --image scratch.img trace)" "$lru"
same "the image's size and mode" "$(stat -c '%s %a' scratch.img)" "16384 600"
same "a written page holds its number" "$(od -An -j12288 -N1 -tu1 scratch.img | tr -d ' ')" 3

cp trace trace.before
printf '1\n2\nx\n' >bad
refused 1 'File exists' --image trace trace
cmp trace trace.before
refused 1 'bad, line 3' --image left.img bad
[[ ! -e left.img ]] || fail "a failed replay left its image"
refused 1 'No such file' missing
refused 1 'Is a directory' .
refused 2 'TRACE is missing' --json
refused 2 'unexpected argument' trace trace
refused 2 'not a size' --cache-size 1M,,2M trace
refused 2 'out of range' --cache-size 99999999999T trace
refused 2 'out of range' --cache-size 4095 trace
refused 2 '"mru" is unknown' --policy lru,mru trace
refused 2 'from 1 to 64' --k 0 trace
refused 2 'from 1 to 64' --k 65 trace
refused 2 '"xml" is unknown' --format xml trace
refused 2 'unknown option --fast' --fast trace
refused 2 'needs a value' trace --policy

status=0
blkcachectl replay trace >/dev/full 2>err || status=$?
same "output that cannot be written is a failure" "$status $(grep -c 'No space' err)" "1 1"

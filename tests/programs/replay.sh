#!/usr/bin/env bash
# blkcachectl replay on traces that are small enough to count by hand.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require jq
printf '%s\n' w,0 r,1 r,0 r,2 w,1 r,3 w,3 >trace

counts() {
    blkcachectl replay --json "$@" |
        jq -c 'map([.policy, .cache_bytes, .hits, .misses, .writebacks, .dirty_at_end])' ||
        echo failed
}

lru='[["lru",8192,2,5,1,2]]'
same "a file" "$(counts --cache-size 8K --policy lru trace)" "$lru"
same "gzip on a pipe" "$(gzip <trace | counts - --cache-size=8k --policy=lru --format pages)" "$lru"
same "each size with each policy" "$(counts --cache-size 4K,1M --policy lru,clock trace)" \
    '[["lru",4096,1,6,2,1],["clock",4096,1,6,2,1],["lru",1048576,3,4,0,3],["clock",1048576,3,4,0,3]]'
same "the table" "$(blkcachectl replay --cache-size 8K,1M --policy lru,opt trace | tr -s ' ')" \
    "Miss ratios over 7 accesses
cache lru opt
8K 0.7143 0.5714
1M 0.5714 0.5714"
same "every policy but opt by default" "$(counts --cache-size 8K trace | jq -c 'map(.[0]) | sort')" \
    '["adaptive","arc","clock","lru","lru-k"]'

# sizes PAGES: what it picks for two passes over so many pages on a pipe, in frames.
sizes() {
    { seq "$1" && seq "$1"; } | blkcachectl replay --json --policy lru - |
        jq -r '"\(map(.frames)), then \(last.hits) hits"'
}

mkdir spool
same "sizes for one page" "$(sizes 1)" "[1], then 1 hits"
same "sizes for a few pages" "$(sizes 100)" "[16,32,64,128], then 100 hits"
same "sizes for many pages" "$(TMPDIR=spool sizes 6000)" \
    "[64,128,256,512,1024,2048,4096,8192], then 6000 hits"
same "the copy of the trace is gone" "$(ls -A spool)" ""
same "the copy keeps the writes" "$(counts --policy lru trace | jq -c 'map(select(.[1] == 8192))')" "$lru"
TMPDIR=missing refused 1 'set TMPDIR' trace

printf '%s\n' 'disk read 0 8192' 'disk write 4096 1' >headless
refused 1 'ambiguous.*--format fio' headless
same "--format decides" "$(counts --cache-size 8K --policy lru --format fio headless)" \
    '[["lru",8192,1,2,0,1]]'
refused 1 'line 1: has 2 fields' --format msr trace

same "an image" "$(counts --cache-size 8K --policy lru --image scratch.img trace)" "$lru"
same "the image's size and mode" "$(stat -c '%s %a' scratch.img)" "16384 600"
same "a written page holds its number" "$(od -An -j12288 -N1 -tu1 scratch.img | tr -d ' ')" 3

cp trace trace.before
printf '1\n2\nx\n' >bad
refused 1 'File exists' --image trace trace
cmp trace trace.before
refused 1 'bad, line 3' --image left.img bad
[[ ! -e left.img ]] || fail "a failed replay left its image"
refused 1 'of memory, and this machine has' --cache-size "$(printf '4T,%.0s' {1..63})4T" trace
{ head -n 3 trace | gzip && tail -n +4 trace | gzip && head -c 100 /dev/zero; } >joined
same "gzip files that were joined and padded" "$(counts --cache-size 8K --policy lru joined)" "$lru"
cat trace >>joined
refused 1 'something else follows the gzip data' joined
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

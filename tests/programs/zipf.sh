#!/usr/bin/env bash
# The pool's counts on a public trace equal those of an independent model of each policy.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require jq
trace=${BLKCACHE_TRACES:-}/zipf.csv.gz
[[ -f $trace ]] || skip "BLKCACHE_TRACES does not name a folder with zipf.csv.gz"

counts() {
    blkcachectl replay --json --cache-size 4M "$@" "$trace" |
        jq -r '.[] | "\(.frames) \(.accesses) \(.hits) \(.misses) \(.writebacks) \(.dirty_at_end)"'
}

declare -A expected=(
    [lru]="1024 500000 169565 330435 172386 569"
    [clock]="1024 500000 164432 335568 176231 554"
    [lru-k]="1024 500000 217857 282143 137692 1023"
)

same "lru-k with k=1" "$(counts --policy lru-k --k 1)" "${expected[lru]}"
same "lru-k with k=3" "$(counts --policy lru-k --k 3)" "1024 500000 208457 291543 144745 853"
same "opt" "$(counts --policy opt | cut -d ' ' -f 3,4)" "272818 227182"
for policy in "${!expected[@]}"; do
    same "$policy" "$(counts --policy "$policy")" "${expected[$policy]}"
    # Each spends its time waiting for one I/O after another, so they may as well overlap.
    counts --policy "$policy" --image "$policy.img" >"$policy.counts" &
done
wait
for policy in "${!expected[@]}"; do
    same "$policy on an image" "$(<"$policy.counts")" "${expected[$policy]}"
done

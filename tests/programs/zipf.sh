#!/usr/bin/env bash
# The pool's counts on a public trace equal those of an independent model of each policy.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require jq taskset
trace=${BLKCACHE_TRACES:-}/zipf.csv.gz
[[ -f $trace ]] || skip "BLKCACHE_TRACES does not name a folder with zipf.csv.gz"

# A sanitizer's report may follow the right counts, and then shows only in the exit status.
counts() {
    blkcachectl replay --json --cache-size 4M "$@" "$trace" |
        jq -r '.[] | "\(.frames) \(.accesses) \(.hits) \(.misses) \(.writebacks) \(.dirty_at_end)"' ||
        echo failed
}

declare -A expected=(
    [lru]="1024 500000 169565 330435 172386 569"
    [clock]="1024 500000 164432 335568 176231 554"
    [lru-k]="1024 500000 217857 282143 137692 1023"
)

if sanitized; then
    # The cache turns over several times. The runs without an image stand in for the model.
    zcat "$trace" | sed -n 1,12000p >start
    trace=start
    for policy in "${!expected[@]}"; do
        expected[$policy]=$(counts --policy "$policy")
    done
    three=$(counts --policy lru-k --k 3)
    [[ "${expected[*]} $three" != *failed* ]] || fail "a replay failed"
    same "lru-k with k=3 on an image" "$(counts --policy lru-k --k 3 --image k3.img)" "$three"
else
    same "lru-k with k=3" "$(counts --policy lru-k --k 3)" "1024 500000 208457 291543 144745 853"
    same "opt" "$(counts --policy opt | cut -d ' ' -f 3,4)" "272818 227182"
    for policy in "${!expected[@]}"; do
        same "$policy" "$(counts --policy "$policy")" "${expected[$policy]}"
    done
    # A replay's threads take turns, one I/O at a time, which is quicker on one processor.
    taskset --cpu-list --pid "$(awk '{ print $39 }' /proc/self/stat)" $$ >/dev/null
fi
same "lru-k with k=1" "$(counts --policy lru-k --k 1)" "${expected[lru]}"
for policy in "${!expected[@]}"; do
    same "$policy on an image" "$(counts --policy "$policy" --image "$policy.img")" \
        "${expected[$policy]}"
    rm "$policy.img"
done

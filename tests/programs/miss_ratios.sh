#!/usr/bin/env bash
# The policies' miss ratios on public traces, against a table that another simulator made.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require jq
table=${BLKCACHE_TRACES:-}/miss-ratios.tsv
[[ -f $table ]] || skip "BLKCACHE_TRACES does not name a folder with miss-ratios.tsv"

awk -F '\t' 'NR == 1 { for (i = 1; i <= NF; i++) at[$i] = i; next }
    { print $at["trace"], $at["frames"], $at["lru"], $at["arc"], $at["opt"] }' "$table" >cases

# The counts are the same in every build, and with a sanitizer the long traces take minutes.
if sanitized; then
    sed -i -E '/^(multi2|ps)\./!d' cases
fi
[[ -s cases ]] || fail "$table has no cases"

# One pass over each trace serves all of its sizes.
awk '{ sizes[$1] = sizes[$1] "," 4 * $2 "K" }
    END { for (trace in sizes) print trace, substr(sizes[trace], 2) }' cases |
    while read -r trace sizes; do
        blkcachectl replay --json --cache-size "$sizes" --policy lru,arc,opt,adaptive \
            "$BLKCACHE_TRACES/$trace" >"$trace.json"
    done

while read -r trace frames expected; do
    read -r lru arc opt adaptive < <(jq -r --argjson frames "$frames" \
        'map(select(.frames == $frames) | .misses / .accesses) | @tsv' "$trace.json")
    same "lru, arc and opt on $trace with $frames frames" \
        "$(printf '%.4f %.4f %.4f' "$lru" "$arc" "$opt")" "$expected"
    jq -n "$adaptive / $lru" >>relative
done <cases
! sanitized || exit 0

same "the pages that CloudPhysics' requests touch" \
    "$(jq '.[0].accesses' cloudphysics.csv.gz.json)" 1141869

read -r score worst < <(jq -rs '[(map(log) | add / length | exp), max] | @tsv' relative)
echo "adaptive's miss ratio over LRU's: $score in the geometric mean, and $worst at worst"
same "adaptive's score is at most 0.81" "$(jq -n "$score <= 0.81")" true
same "no case is above 1.08" "$(jq -n "$worst <= 1.08")" true

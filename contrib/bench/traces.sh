#!/usr/bin/env bash
# Memory and a cache file together, against LRU of the cache file's size, on the public traces.
#
#   contrib/bench/traces.sh BUILD-DIR TRACES-DIR [SHARE]     memory is 1/SHARE of the file [4]
set -euo pipefail

usage="usage: contrib/bench/traces.sh BUILD-DIR TRACES-DIR [SHARE]"
build=${1:?$usage} traces=${2:?$usage} share=${3:-4}

tail -n +2 "$traces/miss-ratios.tsv" | while read -r trace blocks lru _; do
    missed=$("$build/bench-tiers" "$traces/$trace" $((blocks / share)) "$blocks")
    echo "$trace $blocks $lru $missed"
done | awk '
    BEGIN { printf "%-22s %8s %8s %8s %6s\n", "trace", "blocks", "LRU", "blkcache", "ratio" }
    { printf "%-22s %8d %8.4f %8.4f %6.2f\n", $1, $2, $3, $4, $4 / $3; sum += log($4 / $3) }
    END { if (NR > 0) printf "geometric mean %.3f\n", exp(sum / NR) }'

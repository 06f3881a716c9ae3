#!/usr/bin/env bash
# blkcachectl replay --svg: what the picture holds, and which files it may replace.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require xmllint
printf '%s\n' 1 2 3 1 2 3 1 2 3 >trace
cp trace trace.before

plot() {
    blkcachectl replay --cache-size 12K,4K,8K --policy lru,opt "$@" >/dev/null
}

# query XPATH: on plot.svg, with its namespace left out.
query() {
    sed "s/ xmlns='[^']*'//" plot.svg | xmllint --xpath "$1" -
}

plot --svg plot.svg trace
xmllint --noout plot.svg
for label in 'Miss ratio' 'Cache size (bytes, log scale)' 4K 8K 12K 0 1 lru opt; do
    same "the label $label" "$(query "count(//text[. = '$label'])")" 1
done

# ratios CURVE: its points from left to right, read off the grid lines for 0 and 1.
ratios() {
    local zero one
    zero=$(query "string(//text[. = '0']/preceding-sibling::path[1]/@d)")
    one=$(query "string(//text[. = '1']/preceding-sibling::path[1]/@d)")
    query "string((//polyline)[$1]/@points)" | tr ' ' '\n' | sort -n |
        awk -F , -v zero="${zero#* }" -v one="${one#* }" \
            'NF { printf "%.2f ", (zero - $2) / (zero - one) }'
}
same "the curve of lru" "$(ratios 1)" "1.00 1.00 0.33 "
same "the curve of opt" "$(ratios 2)" "1.00 0.67 0.33 "

blkcachectl replay --cache-size 4K --svg plot.svg - <trace >/dev/null
same "a single size has a place" "$(query 'count(//polyline)') $(grep -ciE 'nan|inf' plot.svg)" "5 0"

blkcachectl replay --cache-size 400K,1200K,4800K --svg plot.svg trace >/dev/null
same "odd sizes get round ticks" "$(query "//text[@text-anchor = 'middle'][@y][string-length() < 6]/text()" |
    xargs)" "512K 1M 2M 4M"

# titled NAME SHOWN
titled() {
    cp trace "$1"
    plot --svg plot.svg "./$1"
    same "the name $2" "$(query 'string(//title)')" "Miss ratios of $2"
}
titled "<script>&amp;\"']]>" "<script>&amp;\"']]>"
titled $'a\n\x01\x1b' 'a\x0a\x01\x1b'
titled $'\xff\xef\xbf\xbe\xc3\xa9' $'\xef\xbf\xbd\xef\xbf\xbd\xc3\xa9'
long=$(printf '\xc3\xa9%.0s' {1..120})
titled "$long" "$long"

ln trace hard
ln -s trace soft
ln -s new.img to-image
refused 1 'the trace itself' --svg hard trace
refused 1 'the trace itself' --svg soft trace
refused 1 'the trace itself' --svg hard - <trace
refused 1 'the image itself' --svg ./new.img --image new.img trace
refused 1 'the image itself' --svg to-image --image new.img trace
refused 1 'a directory' --svg . trace
refused 1 'No such file' --svg missing/plot.svg trace
refused 2 'needs the name of a file' --svg - trace
cmp trace trace.before
[[ ! -e new.img ]] || fail "a refused replay left its image"

mkdir kept
echo old >kept/plot.svg
printf '1\nx\n' >bad
refused 1 'line 2' --svg kept/plot.svg bad
refused 1 'line 2' --svg kept/new.svg bad
message=$( (trap '' XFSZ && ulimit -f 1 && plot --svg kept/plot.svg trace) 2>&1) &&
    fail "a plot that did not fit was no failure"
same "the cause" "$message" "blkcachectl: kept/plot.svg: cannot write it: File too large"
same "failures leave the folder as it was" "$(ls -A kept) $(<kept/plot.svg)" "plot.svg old"

chmod 640 kept/plot.svg
ln -s kept/plot.svg link.svg
plot --svg link.svg trace
same "a link and a mode stay" "$(stat -c %F link.svg) $(stat -c %a kept/plot.svg)" "symbolic link 640"
plot --svg /dev/fd/3 trace 3>&1 | cmp - kept/plot.svg

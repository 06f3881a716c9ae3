#!/usr/bin/env bash
# blkcachectl replay reads what fio itself logs.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require fio
require jq

# Two passes over two files of 64 pages each, with syncs among the writes.
fio --name='two files' --nrfiles=2 --filesize=256k --bs=8k --rw=randwrite --loops=2 --fsync=5 \
    --fdatasync=7 --write_iolog=log >/dev/null
same "fio has logged syncs" "$(grep -cm 1 ' sync ' log)" 1
same "the accesses, the different pages and the dirty ones" \
    "$(blkcachectl replay --json --cache-size 1M --policy lru log 2>notes |
        jq -c '.[] | [.accesses, .misses, .dirty_at_end]')" "[256,128,128]"
same "the note" "$(<notes)" "blkcachectl: log: its 2 disks or files share the cache"

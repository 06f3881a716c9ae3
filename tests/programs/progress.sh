#!/usr/bin/env bash
# A long replay shows its progress on a terminal, and nowhere else.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require script
replay="blkcachectl replay --cache-size 4K --policy lru"
mkfifo to-terminal to-pipe
touch screen

# This one starts first and ends last, so it runs for at least as long.
$replay to-pipe 2>&1 | cat >piped &
exec 3>to-pipe
SHELL=/bin/sh script -qec "$replay to-terminal" /dev/null </dev/null >screen 3>&- &
exec 4>to-terminal

# The trace goes on until its progress shows.
awk 'BEGIN { while (n++ < 70000) print 7 }' >part
for ((parts = 0; parts < 600; parts++)); do
    ! grep -q 'million accesses' screen || break
    cat part >&3
    cat part >&4
    sleep 0.1
done
exec 4>&-
wait $!
exec 3>&-
wait

grep -q 'replaying: [0-9.]* million accesses' screen || fail "no progress in: $(cat -v screen)"
table="Miss ratios over $((parts * 70000)) accesses
cache lru
4K 0.0000"
same "it is erased before the table" "$(sed 's/\r$//; s/.*\r  *\r//' screen | tr -s ' ')" "$table"
same "a pipe gets none" "$(tr -s ' ' <piped)" "$table"

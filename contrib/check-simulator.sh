#!/usr/bin/env bash
# Shows that the cache file's tests can fail: puts one fault after another into a copy of the
# source, and fails if the tests pass with any of them.
#
#   contrib/check-simulator.sh [PATTERN]     only the faults whose names match
set -euo pipefail

pattern=${1:-}
cd "$(dirname "${BASH_SOURCE[0]}")/.."
contrib/bootstrap.sh test
mkdir -p build/faulty
git ls-files -z | xargs -0 cp --parents --update --target-directory=build/faulty
cp src/cachefile/* build/faulty/src/cachefile
cd build/faulty
# Without invariant checks, so that it is the model that notices.
contrib/build.sh build CFLAGS=-O1
tests=(tests/cachefile/test_{damage,crashes,faults})
status=0

# fault NAME FILE TEXT REPLACEMENT
fault() {
    local file=src/cachefile/$2 source test
    [[ $1 =~ $pattern ]] || return 0
    source=$(<"$file")
    [[ $source == *"$3"* ]] || { echo "$1: $file no longer has: $3" >&2 && exit 2; }
    printf '%s\n' "${source/"$3"/"$4"}" >"$file"
    make -s -C build -j"$(nproc)" "${tests[@]}" >/dev/null
    printf '%s\n' "$source" >"$file"
    for test in "${tests[@]}"; do
        if ! "build/$test" &>test.log; then
            echo "caught - $1: $(grep -m 1 -oP ':[FE]:[^:]*:\K.*' test.log)"
            return
        fi
    done
    echo "MISSED - $1"
    status=1
}

fault "no flush of a commit" device.c 'RWF_DSYNC)' '0)'
fault "no flush of a commit, without a descriptor" device.c 'image_sync(image)' '0'
fault "no flush of the image" sender.c 'send_all(sender, IO_SYNC, 1)' '0'
fault "no checksum of pages" format.h '== entry.value;' '== entry.value || true;'
fault "no checksum of headers" format.c 'header->checksum == header_checksum(layout, block)' 'true'
fault "a slow fill lands after a change" fills.c \
    '!ring_may_supersede(ring, fill->request.page, fill->position)' 'true'
fault "a page from the tail lands after a change" fills.c \
    'ring_find(ring, fill->request.page) == fill->position' 'true'
fault "a record of an earlier lap is believed" format.c 'header->position == position &&' \
    '(header->position = position, true) &&'
fault "a record of a failed or torn commit is believed" recover.c \
    'position == scan->next && follows(scan, &header)' 'position == scan->next'
fault "a record of an earlier file is believed" open.c \
    'getrandom(bytes, length, 0)' '(memset(bytes, 0, length), 0)'
fault "a failed sync of the image is only repeated" sender.c 'send_all(sender, IO_SYNC, 1)' \
    'send_all(sender, IO_SYNC, 1) == 0 ? 0 : (sender->error = 0, send_all(sender, IO_SYNC, 1))'
fault "a summary lacks zeroings" format.c 'htole64(entries[i].word)' \
    'header->summary && entry_is_zeroing(entries[i]) ? 0 : htole64(entries[i].word)'
fault "a drained zeroing is forgotten" ring.c 'error = replay_zeroing(ring, position, &long_ones)' \
    'error = dirty ? replay_zeroing(ring, position, &long_ones) : 0'
fault "ordered drains across syncs" batch.c 'has_changes && follows_sync' 'has_changes && false'
exit "$status"

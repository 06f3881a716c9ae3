#!/usr/bin/env bash
# Fuzzes the trace readers or the cache file's reader on one core, under AddressSanitizer and
# UndefinedBehaviorSanitizer.
#
#   contrib/fuzz.sh [--cache-file] [SECONDS]     (default: 300)
#
# build/fuzz keeps the corpus from run to run, and gets any input that fails.
# "build/fuzz/fuzz_trace FILE" or "build/fuzz/fuzz_cachefile FILE" tries that input again.
set -euo pipefail
shopt -s extglob

target=trace
[[ ${1:-} != --cache-file ]] || { target=cachefile && shift; }
seconds=${1:-300}
if (($# > 1)) || [[ ! $seconds =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: contrib/fuzz.sh [--cache-file] [SECONDS]" >&2
    exit 2
fi
cd "$(dirname "${BASH_SOURCE[0]}")/.."
contrib/bootstrap.sh fuzz

build=build/fuzz
mkdir -p $build/corpus-$target $build/seeds
: >$build/config.h # the readers need nothing that configure finds out

# compile ARGUMENT...
compile() {
    clang -std=gnu11 -O1 -g -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all \
        -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -I$build -Iinclude -Isrc tests/fuzz/fuzz_$target.c \
        src/base/{hash_table,log,parse,pause,region,text,wait}.c "$@" -o $build/fuzz_$target
}

# fuzz ARGUMENT...
fuzz() {
    exec $build/fuzz_$target -max_total_time="$seconds" -timeout=10 -print_final_stats=1 \
        -artifact_prefix=$build/ $build/corpus-$target "$@"
}

if [[ $target == cachefile ]]; then
    compile src/cachefile/*.c src/sched/!(uring).c src/image/{allocate,image,memory}.c \
        src/store/store.c src/base/page.c
    fuzz -max_len=65
fi
compile -DBC_DEBUG src/trace/!(recorder).c -lz

# seed NAME LINE...: as plain text, as gzip, and as Windows saves it.
seed() {
    local file=$build/seeds/$1
    printf '%s\n' "${@:2}" >"$file"
    gzip <"$file" >"$file.gz"
    printf '%s\r\n' "${@:2}" | iconv -t UTF-16 >"$file.utf16"
}

seed pages 'A title' '"page";"op"' '12.0;w # note' '7;0'
seed numbers 1 2251799813685246 r,3
seed msr Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime \
    128166372003061629,hm,1,Read,7014609920,24576,41286 1.2E+17,web,0,Write,4095,2,9
seed cloudphysics version,time,op,size,lbn 1,5,2a,512,42 1,6,0x88,8192,7 1,7,42,512,0
seed fio2 'fio version 2 iolog' '/a add' '/a open' '/a read 0 8192' '/a trim 0 99999999999' \
    '/b write 1 1' '/a sync 0 0' '/a close'
seed fio3 'fio version 3 iolog' '0 my file add' '12 my file write 4096 4096'
seed blkparse 'Input file sda.blktrace.0 added' '8,0 1 1 0.1 0 C W 64 + 8 [0]' \
    '"8,16" 1 2 0.2 9 Q RA 8 + 16 [fio]' '8,0 1 3 0.3 9 D FN [fio]' '8,0 0 0 0.4 0 1,2 m N idle' \
    'fio (9, ...)' 'CPU0 (8,0):' ' Reads Queued: 1, 8KiB' 'Total (8,0):' 'Skips: 0 forward'

fuzz -max_len=6000 $build/seeds

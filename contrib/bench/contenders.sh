# shellcheck shell=bash
# shellcheck disable=SC2034 # the scripts that source this file read its variables
# The contenders. start_contender NAME IMAGE CACHE-SIZE [BLKCACHE-OPTION]... starts one afresh, and
# sets "file" to the path that the jobs use and "direct" to how they open it. A daemon keeps what
# it needs on disk in state/, which is removed when it stops.

declare -A contender_titles=(
    [blkcache]="blkcache"
    [blkcache-nospin]="blkcache, spin=0"
    [blkcache-kernel]="blkcache, kernel_cache"
    [floor]="a bare FUSE file"
    [s3backer]="s3backer"
    [qemu]="qemu-storage-daemon"
    [nbdkit]="nbdkit cache, nbdfuse"
    [rclone]="rclone mount"
    [image-direct]="no cache"
    [image-cached]="the kernel's page cache"
    [uncached]="no cache"
    [fio-nbd]="no cache"
    [fio-nbd-32]="no cache, at depth 32"
    [nbdkit-4K]="nbdkit cache, 4K blocks"
    [nbdkit-64K]="nbdkit cache, 64K blocks"
    [nbdkit-256K]="nbdkit cache, 256K blocks"
    [nbdkit-1M]="nbdkit cache, 1M blocks"
    [blkcache-file]="blkcache, cache_file"
    [local-file]="a local file"
    [s3backer-file]="s3backer, which ignores fsync"
    [rclone-file]="rclone, which ignores fsync"
)
peers=(s3backer qemu nbdkit rclone)
# No one block size suits all the jobs on a slow server, so each job is held against the best.
remote_peers=(nbdkit-4K nbdkit-64K nbdkit-256K)
# Their caches are on the disk too, but they answer an fsync without doing anything.
fsync_ignorers=(s3backer-file rclone-file)

# Set by run.sh. "programs" is the folder of the blkcache to measure: the build's or the baseline's.
declare build programs
declare -a extra_options

# Whether a contender is blkcache in some form, and so has a counterpart in the baseline.
is_blkcache() {
    [[ $1 == @(blkcache*|guard|volume-*|*-x1|*-x10) ]]
}

reset_contender() {
    file=mounts/front/disk
    direct=1
    mkdir -p state
}

start_contender() {
    local name=$1
    shift
    reset_contender
    # What an earlier contender left in the page cache must neither help nor hinder this one.
    dd if="$1" iflag=nocache count=0 status=none
    "start_${name//-/_}" "$@"
}

# blkcache_command IMAGE CACHE-SIZE [OPTION]...: sets "command".
blkcache_command() {
    local option
    command=("$programs/blkcache" "$1" mounts/front)
    for option in "cache_size=$2" "${extra_options[@]}" "${@:3}"; do
        command+=(-o "$option")
    done
}

start_blkcache() {
    local command
    blkcache_command "$@"
    start_mount mounts/front "${command[@]}" -f
}

start_blkcache_nospin() {
    start_blkcache "$@" spin=0
}

start_blkcache_kernel() {
    start_blkcache "$@" kernel_cache
    direct=0
}

# blkcache_stats KEY...: prints these statistics of the running mount, on one line.
blkcache_stats() {
    bounded "$programs/blkcachectl" stats --json mounts/front |
        jq -r '[.[$ARGS.positional[]] // error("a statistic is missing")] | @tsv' --args "$@"
}

# Prints the names of the replacement policies, which --help takes from their registry.
blkcache_policies() {
    "$programs/blkcache" --help |
        sed -En '/^ *policy=/ { s/.*: (.*) \[.*/\1/; s/,| or / /g; p }' | grep . ||
        die "blkcache --help lists no policy"
}

start_floor() {
    start_mount mounts/front "$build/bench-floor" "$1" mounts/front
    mark_disposable
}

# Blocks of 64 KiB are as fast as smaller ones on small requests, and faster on large ones; with
# 1 MiB everything is slower. Nothing is written back during a job, and the guards against an
# eventually consistent store are off. It has a format of its own, so the image is copied in.
start_s3backer() {
    local block_bytes=65536
    mkdir state/blocks
    start_mount mounts/front s3backer -f --test --quiet --directIO --filename=disk \
        --size="$(stat -c %s "$1")" --blockSize=$block_bytes \
        --blockCacheSize=$(($(numfmt --from=iec "$2") / block_bytes)) \
        --blockCacheWriteDelay=3600000 --readAhead=0 \
        --md5CacheSize=0 --md5CacheTime=0 --minWriteDelay=0 -o attr_timeout=3600 "${@:3}" \
        "$PWD/state/blocks" "$PWD/mounts/front"
    mark_disposable
    bounded dd if="$1" of="$file" bs=1M conv=notrunc status=none
}

start_s3backer_file() {
    start_s3backer "$1" "$2" --blockCacheFile="$PWD/state/cache"
}

# copy_to_page_cache IMAGE: makes state/image. Reading an image in would cache it in large folios,
# into which a 4 KiB write is several times slower. Pieces of 16 KiB suit every job.
copy_to_page_cache() {
    dd if="$1" of=state/image bs=16k conv=fsync status=none
}

# Its cache is the kernel's page cache over the image. io_uring answers a hit there without the
# thread pool that aio=threads goes through. An I/O thread gains nothing for one export.
start_qemu() {
    local aio=threads
    if fio --name=probe --filename="$1" --ioengine=io_uring --size=4k &>/dev/null; then
        aio=io_uring
    fi
    copy_to_page_cache "$1"
    file=mounts/qemu
    : >"$file"
    start_daemon qemu-storage-daemon \
        --blockdev "driver=file,node-name=image,filename=state/image,cache.direct=off,aio=$aio" \
        --export "type=fuse,id=disk,node-name=image,mountpoint=$file,writable=on,allow-other=off"
    await_ready is_mounted "$file"
}

# serve_nbd NAME NBDKIT-ARGUMENT...: serves on the socket state/NAME.socket.
serve_nbd() {
    TMPDIR=$PWD/state start_daemon nbdkit -f -U "state/$1.socket" -P "state/$1.pid" "${@:2}"
    await_ready test -s "state/$1.pid"
}

# Reads are cached too, and 4 KiB blocks spare a small write its read-modify-write. The filter has
# one lock, so more threads for a connection only add switches; nbdfuse's four connections stay.
start_nbdkit() {
    serve_nbd cache -t 1 --filter=cache file "$1" \
        cache=writeback cache-on-read=true cache-min-block-size=4096 cache-max-size="$2"
    start_mount mounts/front nbdfuse "$file" --unix state/cache.socket
}

# Nothing is uploaded during a job, and attributes are not asked for again. --write-back-cache,
# --buffer-size 0, --async-read=false and a cache folder in memory gain nothing.
start_rclone() {
    mkdir state/folder
    ln "$1" state/folder/disk
    start_mount mounts/front rclone mount state/folder mounts/front --config /dev/null \
        --vfs-cache-mode full --cache-dir "$PWD/state/cache" --vfs-cache-max-size "$2" \
        --vfs-write-back 1h --attr-timeout 1h
}

# It is warmed, or else a write would make it fetch the whole image at the next close.
start_rclone_file() {
    start_rclone "$@"
    warm_file
}

start_local_file() {
    file=$1
}

start_image_direct() {
    file=$1
}

start_image_cached() {
    copy_to_page_cache "$1"
    file=state/image
    direct=0
}

# The slow image itself, with nothing in front.
start_uncached() {
    file=$1
}

readonly SLOW_URI='nbd+unix:///?socket=state/slow.socket'

# A section may have local variables of these names.
delay_ms=1
server_threads=32

# serve_slowly IMAGE [NBDKIT-ARGUMENT]...: serves it at SLOW_URI, with a latency of delay_ms.
serve_slowly() {
    mkdir -p state
    # The server reads from the page cache, so that the delay is the image's whole latency.
    [[ $1 == images/sparse ]] || cat "$1" >/dev/null
    serve_nbd slow -t "$server_threads" file "$@" --filter=delay {r,w}"delay=${delay_ms}ms"
}

# start_slow_contender NAME IMAGE CACHE-SIZE: on the slow server as nbdfuse shows it.
start_slow_contender() {
    serve_slowly "$2"
    start_mount mounts/slow nbdfuse mounts/slow/disk "$SLOW_URI"
    start_contender "$1" mounts/slow/disk "$3" image_io=direct
}

# start_remote_contender NAME IMAGE CACHE-SIZE [BLKCACHE-OPTION]...: as a client of the slow server.
start_remote_contender() {
    reset_contender
    case $1 in
    blkcache)
        serve_slowly "$2"
        start_blkcache "$SLOW_URI" "${@:3}"
        ;;
    fio-nbd)
        serve_slowly "$2"
        file=$SLOW_URI
        ;;
    # The filter runs inside the server, in front of the delay, which spares it the second nbdkit
    # that it would need for a real remote disk. It has one thread a connection, as in start_nbdkit.
    nbdkit-*)
        serve_slowly "$2" -t 1 --filter=cache cache=writeback cache-on-read=true \
            cache-min-block-size="${1#nbdkit-}" cache-max-size="$3"
        start_mount mounts/front nbdfuse "$file" "$SLOW_URI"
        # What is still dirty when a job ends is part of no figure, and slow to write.
        mark_disposable
        ;;
    esac
}

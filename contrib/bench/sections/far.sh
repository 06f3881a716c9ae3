# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# One caller, and an NBD server that is far away. blkcache has its default options.

define_job stream-read "1 MiB sequential read, depth 1" --rw=read --bs=1M
define_job stream-write "1 MiB sequential write, depth 1, with fsync" \
    --rw=write --bs=1M --end_fsync=1
# The number keeps it from going round the image a second time.
define_job stride "4 KiB reads at a stride of 256 KiB" --rw=read:252k --number_ios=5000
define_job backward "4 KiB reads, backward" --rw=read:-8k
define_job partial "2,000 random 512-byte writes, with fsync" \
    --rw=randwrite --bs=512 --number_ios=2000 --end_fsync=1
define_job tree "Small files on ext4, shuffled, at 50 MiB/s"
job_units[tree]=files/s
define_job random-1 "4 KiB random read of 1T, depth 1" --rw=randread --norandommap
define_job random-32 "4 KiB random read of 1T, depth 32" \
    --rw=randread --norandommap --ioengine=libaio --iodepth=32
define_job shared-link "A 1 MiB stream at 12 MiB/s, beside a random reader" --rw=read --bs=1M
define_job hot-set "What guesses push out of the cache"

# define_far_section MILLISECONDS
define_far_section() {
    define_section "far-$1" "One caller, with the server $1 ms away"
    define_rows "stream-read stream-write stride backward partial tree random-1 random-32" blkcache
    define_rows "shared-link hot-set" blkcache
    define_rows "stream-read stream-write" fio-nbd-32
    define_rows "stream-read stream-write stride backward partial" fio-nbd
    define_rows tree "nbdkit-64K nbdkit-256K nbdkit-1M"
}

define_far_section 20
define_rows "stream-read stride backward" nbdkit-1M
define_rows tree uncached
first_round_only fio-nbd uncached nbdkit-64K "*$BASELINE_SUFFIX"
not_in_quick '*/nbdkit-*K' '*/uncached' '*/fio-nbd' '@(random-1|stride|hot-set)/*'

# These show that nothing is tuned to one delay.
for delay in 2 100; do
    define_far_section $delay
    first_round_only '*'
    not_in_quick '*'
done

readonly LINK_URI='nbd+unix:///?socket=state/link.socket'
readonly SHARED_LINK_MIB=12

# start_linked_contender NAME IMAGE MIB-PER-SECOND: on the near side of a narrow link.
start_linked_contender() {
    reset_contender
    delay_ms=0 serve_slowly "$2"
    start_daemon "$build/bench-relay" state/link.socket state/slow.socket "$delay_ms" $(($3 * 1024))
    await_ready test -S state/link.socket
    case $1 in
    blkcache) start_blkcache "$LINK_URI" 256M ;;
    uncached) start_mount mounts/front nbdfuse "$file" "$LINK_URI" ;;
    nbdkit-*)
        serve_nbd cache -t 1 --filter=cache nbd socket=state/link.socket \
            cache-on-read=true cache-min-block-size="${1#nbdkit-}" cache-max-size=256M
        start_mount mounts/front nbdfuse "$file" --unix state/cache.socket
        ;;
    esac
    mark_all_disposable
}

# start_far_contender NAME IMAGE [CACHE-SIZE]
start_far_contender() {
    start_remote_contender "${1%-32}" "$2" "${3:-256M}"
    mark_all_disposable
}

# A cache gets time to learn the job and the link. Without one, the rate is steady from the start.
# far_milliseconds CONTENDER
far_milliseconds() {
    if ((quick)) || contains "$1" fio-nbd uncached; then
        echo $((milliseconds / 2 + 5 * delay_ms))
    else
        echo $((3 * milliseconds + 25 * delay_ms))
    fi
}

# record_traffic JOB CONTENDER: what blkcache has fetched since it was mounted, and its memory.
record_traffic() {
    [[ $2 == blkcache ]] || return 0
    record "$1" fetched_mib "$(calculate "$(blkcache_stats pages_read) / 256")"
    record "$1" peak_mib "$(peak_mib)"
}

# Each of these is run_far_KIND JOB CONTENDER.

run_far_fio() {
    local depth=()
    [[ $2 != *-32 ]] || depth=(--iodepth=32)
    data_image 1280M
    start_far_contender "$2" images/1280M
    run_job "$1" --runtime="$(far_milliseconds "$2")ms" "${depth[@]}"
    record "$1" rate "$rate"
    record "$1" requests "$requests"
    record_traffic "$1" "$2"
}

run_far_random() {
    truncate --size=1T images/sparse
    start_far_contender "$2" images/sparse
    run_job "$1" --runtime="$(far_milliseconds "$2")ms"
    record "$1" fetched_per_page "$(calculate "$(blkcache_stats pages_read) / $requests")"
    record "$1" rate "$rate"
    rm images/sparse
}

# A contender that runs out of time is judged by the files that it has read.
run_far_tree() {
    local paths start microseconds count status=0
    can_mount_filesystems "$1" || return 0
    make_filesystem -d /usr/include/linux
    mapfile -t paths < <(find /usr/include/linux -type f -printf 'mounts/files/%P\n' | sort |
        shuf --random-source=<(seq 100000))
    start_linked_contender "$2" images/ext4 50
    mount_filesystem ro
    start=${EPOCHREALTIME/./}
    timeout --foreground "$((2 * $(far_milliseconds "$2")))e-3" \
        grep --line-buffered --count '' "${paths[@]}" >state/counts || status=$?
    microseconds=$((${EPOCHREALTIME/./} - start))
    ((status == 0 || status == 124)) || die "$1: the files cannot be read"
    count=$(wc -l <state/counts)
    record "$1" rate "$(calculate "$count * 1e6 / $microseconds")"
    record "$1" files "$count"
    record_traffic "$1" "$2"
    unmount_filesystem
}

# The stream has the first half of the image, and the random reader the second.
run_far_shared_link() {
    local runtime median_ms
    runtime=--runtime=$(($(far_milliseconds "$2") * 3 / 2))ms
    data_image 1280M
    start_linked_contender "$2" images/1280M $SHARED_LINK_MIB
    run_job "$1" "$runtime" --size=50% --filename="$file" --direct=1 \
        --name=reader --new_group --ioengine=psync --rw=randread --bs=4k --offset=50% "$runtime"
    record "$1" rate "$rate"
    record "$1" link_share "$(calculate "$rate / $SHARED_LINK_MIB")"
    median_ms=$(fio_figure '.jobs[1].read.clat_ns.percentile["50.000000"] / 1e6')
    record "$1" miss_round_trips "$(calculate "$median_ms / $delay_ms")"
}

# Half of a 32M cache is hot. Then come readers that invite guesses, and never touch it.
run_far_hot_set() {
    local hot=(--ioengine=libaio --iodepth=32 --size=16M) job before
    data_image 1280M
    start_far_contender "$2" images/1280M 32M
    run_fio "${hot[@]}" --rw=read --bs=1M
    run_fio "${hot[@]}" --rw=randread --loops=3
    for job in stream-read stride backward read-32; do
        run_job "$job" --offset=64M --size=512M --runtime=$((milliseconds + 5 * delay_ms))ms
    done
    # What is lost is then counted page by page.
    bounded "$programs/blkcachectl" set mounts/front readahead=0 >/dev/null
    before=$(blkcache_stats misses)
    run_fio "${hot[@]}" --rw=randread --bs=64k
    record "$1" lost_percent "$(calculate "100 * ($(blkcache_stats misses) - $before) / 4096")"
    record_traffic "$1" "$2"
}

# measure_far CONTENDER JOB...
measure_far() {
    local delay_ms=${section#far-} job
    for job in "${@:2}"; do
        case $job in
        random-*) run_far_random "$job" "$1" ;;
        tree | shared-link | hot-set) "run_far_${job//-/_}" "$job" "$1" ;;
        *) run_far_fio "$job" "$1" ;;
        esac
        stop_daemons
    done
}
measure_far_2() { measure_far "$@"; }
measure_far_20() { measure_far "$@"; }
measure_far_100() { measure_far "$@"; }

# One delay is enough to compare two builds.
can_run_far_2() { false; }
can_run_far_100() { false; }

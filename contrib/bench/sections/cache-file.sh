# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the scripts share their variables
# A cache file in front of an NBD server that is 20 ms away.

define_job sync-write "4 KiB random write and fdatasync" --rw=randwrite --fdatasync=1
define_job sqlite "SQLite commits on ext4"
job_units[sqlite]=commits/s
define_job warmed-read "Warmed 4 KiB random read, depth 32" \
    --rw=randread --ioengine=libaio --iodepth=32
define_job burst "1 MiB sequential write, with fsync" --rw=write --bs=1M --end_fsync=1

define_section file "A cache file, with the server 20 ms away"
define_rows "sync-write sqlite warmed-read burst" \
    "blkcache-file local-file blkcache ${fsync_ignorers[*]}"
define_rows "sync-write sqlite warmed-read" nbdkit-4K
define_rows burst nbdkit-1M
define_rows "sync-write warmed-read burst" fio-nbd
first_round_only blkcache fio-nbd 'nbdkit-*' "${fsync_ignorers[@]}"
section_contender_titles[file/blkcache]="blkcache in memory alone"
not_in_quick '*/nbdkit-*' '*/rclone-file' '*/fio-nbd'

define_section file-hits "Hits in memory, with a cache file and without"
define_rows "read-1 read-32 write-32" "blkcache-file blkcache"
not_in_quick '!(read-32/blkcache-file)'

define_job drain "Draining scattered pages" --rw=randwrite --ioengine=libaio --iodepth=64
define_job full-log "4 KiB random write into a full log" \
    --rw=randwrite --ioengine=libaio --iodepth=64
define_section drain "Draining, against a direct client at the same depth"
define_rows "drain full-log" "blkcache-file fio-nbd"
first_round_only '*'
not_in_quick '*/fio-nbd'

define_job all-read "Pages that were read"
define_job hottest "The hottest pages, after the log has wrapped"
define_section kill "What is fetched again after a kill"
define_rows "all-read hottest" blkcache-file
first_round_only '*'
not_in_quick 'hottest/*'

define_section recovery "Recovery after a kill and peak memory, by the size of the cache file"
define_rows "256M 2G 20G" blkcache-file
first_round_only '*'
not_in_quick '*G/*'

readonly FILE_DELAY_MS=20

can_run_file() {
    [[ $1 == blkcache-file && $("$programs/blkcache" --help) == *cache_file=* ]]
}
can_run_file_hits() { can_run_file "$1"; }
can_run_drain() { can_run_file "$1"; }
can_run_kill() { can_run_file "$1"; }
can_run_recovery() { can_run_file "$1"; }

# start_file_contender NAME IMAGE CACHE-SIZE FILE-SIZE [BLKCACHE-OPTION]...
start_file_contender() {
    local delay_ms=$FILE_DELAY_MS
    case $1 in
    blkcache-file) start_remote_contender blkcache "$2" "$3" cache_file=state/cache \
        "cache_file_size=$4" "${@:5}" ;;
    blkcache | fio-nbd) start_remote_contender "$1" "$2" "$3" ;;
    nbdkit-*) start_remote_contender "$1" "$2" "$4" ;;
    *) start_contender "$1" "$2" "$4" ;;
    esac
    # No figure includes what is left to write when its job ends.
    mark_all_disposable
}

# Prints the writes that the scratch folder's device has completed, if it has one.
device_writes() {
    local counters
    counters=/sys/dev/block/$(stat --format %Hd:%Ld .)/stat
    [[ ! -r $counters ]] || awk '{ print $5 }' "$counters"
}

run_sync_write() {
    local before after flush=()
    [[ $file != nbd*://* ]] || flush=(--fdatasync=0 --fsync=1) # NBD has one kind, which fio calls so
    before=$(device_writes)
    run_job sync-write --runtime=$((2 * milliseconds))ms "${flush[@]}"
    after=$(device_writes)
    record sync-write rate "$rate"
    [[ -z $before ]] ||
        record sync-write device_writes_per_sync "$(calculate "($after - $before) / $requests")"
}

# Each row holds the time of its commit, so starting and stopping SQLite do not count.
run_sqlite() {
    local database=mounts/files/bench.db status=0
    mount_filesystem rw
    bounded sqlite3 $database 'PRAGMA journal_mode=WAL; CREATE TABLE t(day, data)' >/dev/null
    timeout --foreground "$((2 * milliseconds + 400))e-3" \
        sqlite3 -bail -cmd 'PRAGMA synchronous=FULL' $database \
        < <(yes "INSERT INTO t VALUES(julianday('now'), randomblob(100));") || status=$?
    ((status == 124)) || die "sqlite3 ended with status $status"
    record sqlite rate "$(bounded sqlite3 $database \
        "SELECT round((count(*) - 1) / (max(day) - min(day)) / 86400, 3) FROM t")"
    unmount_filesystem
}

warm_contender() {
    case $1 in
    blkcache-file) bounded "$programs/blkcachectl" warm mounts/front ;;
    local-file | fio-nbd) ;;
    *) warm_file ;;
    esac
}

# The image is 16 times the memory for warmed-read. The other jobs have the default cache_size.
measure_file() {
    local job
    data_image 256M
    for job in "${@:2}"; do
        case $job in
        sync-write)
            start_file_contender "$1" images/256M 256M 2G
            run_sync_write
            ;;
        sqlite)
            can_mount_filesystems "$job" || continue
            make_filesystem
            start_file_contender "$1" images/ext4 256M 2G
            run_sqlite
            ;;
        warmed-read)
            start_file_contender "$1" images/256M 16M 2G
            warm_contender "$1"
            run_job "$job" --time_based
            record "$job" rate "$rate"
            ;;
        burst)
            start_file_contender "$1" images/256M 256M 2G
            run_job "$job"
            record "$job" rate "$rate"
            ;;
        esac
        stop_daemons
    done
}

measure_file_hits() {
    data_image 128M
    start_file_contender "$1" images/128M 1G 2G
    warm_contender "$1"
    measure_hit_jobs "$@"
}

# run_drain CONTENDER
run_drain() {
    local pages=$((8 * milliseconds)) dirty_bytes microseconds
    start_file_contender "$1" images/1280M 256M 2G dirty_expire=0
    run_job drain --runtime=0 --number_ios=$pages --end_fsync=1
    if [[ $1 == blkcache-file ]]; then
        dirty_bytes=$(blkcache_stats cache_file_dirty_bytes)
        ((dirty_bytes >= pages * 4096)) || die "only $dirty_bytes bytes are left to drain"
        microseconds=$(microseconds_taken "$programs/blkcachectl" drain mounts/front)
        rate=$(calculate "$pages * 1e6 / $microseconds")
    fi
    record drain rate "$rate"
}

# run_full_log CONTENDER: the ramp fills memory and log. Smooth means that no write takes long.
run_full_log() {
    local ramp=()
    [[ $1 != blkcache-file ]] || ramp=(--ramp_time=$((6 * milliseconds))ms)
    start_file_contender "$1" images/1280M 16M 64M flush_on_close=no
    run_job full-log --time_based --runtime=$((6 * milliseconds))ms "${ramp[@]}"
    record full-log rate "$rate"
    record full-log p99_ms "$(fio_figure '.jobs[0].write.clat_ns.percentile["99.000000"] / 1e6')"
    record full-log max_ms "$(fio_figure '.jobs[0].write.clat_ns.max / 1e6')"
}

# The depth is the default io_depth, and the server has threads to spare.
measure_drain() {
    local job server_threads=128
    data_image 1280M
    for job in "${@:2}"; do
        "run_${job//-/_}" "$1"
        stop_daemons
    done
}

# Reads the first 8M, which memory then answers, between writes that take the log round twice.
use_hottest_pages() {
    local pass
    for pass in 1 2 3 4 5; do
        run_fio --rw=randread --ioengine=libaio --iodepth=32 --size=8M --loops=3
        bounded dd if=/dev/urandom of="$file" bs=1M seek=$((32 * pass)) count=64 oflag=direct \
            conv=notrunc,fsync status=none
    done
}

measure_kill() {
    local job mib file_size before after
    data_image 256M
    for job in "${@:2}"; do
        [[ $job == hottest ]] && mib=8 file_size=128M || mib=$((quick ? 16 : 128)) file_size=512M
        start_file_contender "$1" images/256M 32M $file_size
        if [[ $job == hottest ]]; then
            use_hottest_pages
        else
            run_fio --rw=read --bs=1M --size=${mib}M
        fi
        kill_daemon
        # Without read-ahead, only the pages that are asked for count.
        start_blkcache "$SLOW_URI" 32M cache_file=state/cache readahead=0
        mark_disposable
        before=$(blkcache_stats pages_read)
        run_fio --rw=read --bs=1M --size=${mib}M
        after=$(blkcache_stats pages_read)
        record "$job" fetched_percent "$(calculate "100 * ($after - $before) / ($mib * 256)")"
        stop_daemons
    done
}

# serve_pattern BYTES DELAY-MS: an image that takes no room, and accepts writes.
serve_pattern() {
    rm -f state/slow.*
    serve_nbd slow -t 32 --filter=delay --filter=cow pattern "$1" "rdelay=$2ms" "wdelay=$2ms"
    mark_disposable
}

# Nine tenths of the file hold pages when the daemon is killed, some of them changes. The server has
# no delay while it fills.
measure_recovery() {
    local job bytes filling_mib microseconds command time_limit=600
    for job in "${@:2}"; do
        bytes=$(numfmt --from=iec "$job")
        if (($(df --output=avail --block-size=1 . | tail -n 1) < bytes + (1 << 30))); then
            echo "bench: $job is left out: the scratch folder has no room for it" >&2
            continue
        fi
        reset_contender
        serve_pattern "$bytes" 0
        start_blkcache "$SLOW_URI" 256M cache_file=state/cache "cache_file_size=$job" dirty_expire=0
        bounded "$programs/blkcachectl" warm mounts/front 0 $((bytes * 9 / 10 >> 20))M
        run_fio --rw=randwrite --offset=50% --number_ios=1000 --end_fsync=1
        run_fio --rw=read --bs=1M --io_size=$((bytes < 512 << 20 ? bytes / 2 : 512 << 20))
        filling_mib=$(peak_mib)
        kill_daemon
        kill_daemon
        serve_pattern "$bytes" $FILE_DELAY_MS
        blkcache_command "$SLOW_URI" 256M cache_file=state/cache pid_file=state/pid \
            log_file=daemons.log drain_on_unmount=no
        microseconds=$(microseconds_taken "${command[@]}")
        record "$job" recovery_ms "$(calculate "$microseconds / 1e3")"
        record "$job" ms_per_gib "$(calculate "$microseconds / 1e3 / ($bytes / 2^30)")"
        record "$job" recovered_mib $(($(blkcache_stats cache_file_pages) / 256))
        record "$job" peak_mib "$filling_mib"
        record "$job" recovery_peak_mib "$(peak_mib "$(<state/pid)")"
        bounded "$programs/blkcachectl" unmount mounts/front
        stop_daemons
    done
}

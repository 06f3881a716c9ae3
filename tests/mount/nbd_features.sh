#!/usr/bin/env bash
# A mount uses what an NBD server offers, does without the rest, and reports its errors.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"
require qemu-img qemu-io jq

# Dirties pages that are not neighbours, so that each takes a request.
write_apart() {
    local page
    random_file data "$PAGE"
    for ((page = 0; page < 2 * $1; page += 2)); do
        write_at expected $((page * PAGE)) data
        write_at mnt/disk $((page * PAGE)) data
    done
}

# --- Flush and FUA

a_sync_leaves_nothing_in_the_servers_cache() {
    serve_forgetfully 1M "$@"
    mount_export "$LAZY"
    write_apart 6
    sync_stores_everything
    write_new 500000 100
    sync_stores_everything
    zero_range $((50 * PAGE)) $((20 * PAGE))
    sync_stores_everything
    [[ $* == *flush* ]] || expect "$(requests ' Flush ')" = 0
    [[ $* == *fua* ]] || expect "$(requests ' (Write|Zero) .*fua=1')" = 0
}
check a_sync_leaves_nothing_in_the_servers_cache flush fua
check a_sync_leaves_nothing_in_the_servers_cache flush
check a_sync_leaves_nothing_in_the_servers_cache fua

a_server_that_cannot_flush_gets_one_warning() {
    serve_forgetfully 1M
    mount_export log_level=warn
    expect "$(grep -ci flush daemon.log)" = 1
    write_new 5000 100000 conv=fsync
    write_new 300000 100 conv=fsync
    unmount_image
    cmp volatile expected
    expect "$(wc -l <daemon.log)" = 1
}
check a_server_that_cannot_flush_gets_one_warning

the_first_sync_covers_what_an_earlier_client_wrote() {
    serve_forgetfully 1M flush
    random_file volatile 1M
    mount_export
    cmp backing volatile
}
check the_first_sync_covers_what_an_earlier_client_wrote

a_lone_write_needs_no_flush() {
    local flushes
    serve 1M
    mount_export log_level=warn
    flushes=$(requests ' Flush ')
    write_new 0 "$PAGE" conv=fsync
    expect "$(requests ' Write .*fua=1')" = 1
    expect "$(requests ' Flush ')" = "$flushes"
    expect ! -s daemon.log
}
check a_lone_write_needs_no_flush

one_flush_covers_many_writes() {
    serve 4M --filter=fua --filter=delay delay-write=20ms
    mount_export "$LAZY"
    seq 0 2 510 | each_page write
    sync mnt/disk
    expect "$(requests ' Write ')" = 256
    expect "$(requests ' Flush ')" -le 128
}
check one_flush_covers_many_writes

a_failed_flush_fails_the_writes_that_it_covered() {
    serve_forgetfully 1M flush
    mount_export "$LAZY"
    write_apart 3
    touch fail-flushes
    fails_with 'input/output error' sync mnt/disk
    fails_with 'input/output error' sync mnt/disk
    expect "$(counter dirty_pages)" = 3
    rm fail-flushes
    sync_stores_everything
}
check a_failed_flush_fails_the_writes_that_it_covered

a_failed_flush_fails_the_zeroing_that_it_covered() {
    serve_forgetfully 1M flush
    mount_export "$LAZY"
    touch fail-flushes
    fails_with 'input/output error' zero_range 0 $((16 * PAGE))
    rm fail-flushes
    zero_range 0 $((16 * PAGE))
    sync_stores_everything
}
check a_failed_flush_fails_the_zeroing_that_it_covered

# what_a_crash_forgets_is_sent_again write_new|zero_range
what_a_crash_forgets_is_sent_again() {
    local job
    serve_forgetfully 1M flush
    mount_export
    touch crash
    "$1" $((4 * PAGE)) $((16 * PAGE)) &
    job=$!
    await exited "$server"
    cmp volatile expected
    differ backing expected
    running "$job"
    start_server
    await_jobs "$job"
    sync_stores_everything
}
check what_a_crash_forgets_is_sent_again write_new
check what_a_crash_forgets_is_sent_again zero_range

# --- Zero and block status

# Prints the start and the length of each range that SEEK_DATA and SEEK_HOLE show as data.
data_ranges() {
    qemu-img map --force-share --format raw --output json "$1" |
        jq -r 'map(select(.data) | "\(.start)+\(.length)") | join(" ")'
}

zeroing_sends_no_data_and_makes_a_hole() {
    serve 4M
    mount_export
    zero_range "$MIB" $((2 * MIB))
    sync_stores_everything
    expect "$(requests ' Write ')" = 0
    expect "$(data_ranges backing)" = "0+$MIB $((3 * MIB))+$MIB"
}
check zeroing_sends_no_data_and_makes_a_hole

zeros_are_written_to_a_server_without_zero() {
    serve 4M --filter=nozero
    mount_export
    zero_range 5000 $((3 * MIB))
    sync_stores_everything
    expect "$(requests ' (Zero|Trim) ')" = 0
}
check zeros_are_written_to_a_server_without_zero

# Leaves data in the second of 8 MiB, and 64K of dirty pages at the start of the sixth.
mount_sparse_export() {
    truncate -s 8M backing
    random_file data 1M
    write_at backing "$MIB" data
    cp backing expected
    start_nbdkit file backing "$@"
    mount_export "$LAZY"
    write_new $((5 * MIB)) 65536
}

seeking_finds_the_servers_holes_and_dirty_pages() {
    mount_sparse_export "$@"
    expect "$(data_ranges mnt/disk)" = "$MIB+$MIB $((5 * MIB))+65536"
}
check seeking_finds_the_servers_holes_and_dirty_pages
check seeking_finds_the_servers_holes_and_dirty_pages --filter=blocksize-policy \
    blocksize-error-policy=error blocksize-minimum=64K blocksize-preferred=64K

all_is_data_without_block_status() {
    mount_sparse_export "$@"
    expect "$(data_ranges mnt/disk)" = "0+$((8 * MIB))"
}
check all_is_data_without_block_status --no-sr
check all_is_data_without_block_status --filter=noextents
check all_is_data_without_block_status --filter=error error-extents-rate=100%

# NBD's "hole" says only that a range takes no space.
a_hole_that_does_not_read_as_zeros_is_data() {
    echo "0 1M hole" >extents
    serve 1M --filter=extentlist extentlist=extents
    mount_export
    expect "$(data_ranges mnt/disk)" = "0+$MIB"
}
check a_hole_that_does_not_read_as_zeros_is_data

# --- Depth

# The server answers no read, so each that it logs is in flight.
reads_overlap_up_to_io_depth() {
    local page
    serve 1M --threads=32 --filter=delay delay-read=3600
    mount_export "ro,io_depth=$1,readahead=0"
    for page in {10..200..10}; do
        read_at mnt/disk $((page * PAGE)) "$PAGE" &>/dev/null &
    done
    await counter_is misses -eq 20
    await requests_are ' Read ' -ge "$2"
    expect "$(counter pages_read)" = 0
    expect "$(requests ' Read ')" = "$2"
    # In this order, because nbdkit may abort when a client leaves with many requests open.
    end_server KILL
    kill_daemon
}
check reads_overlap_up_to_io_depth 3 3
check reads_overlap_up_to_io_depth 64 20

# --- Errors

# serve_faultily ERRNO [NBDKIT-ARGUMENT]...: fails what "fail-reads", "fail-writes" or "fail-zeros"
# names, while that file exists.
serve_faultily() {
    serve 1M "${@:2}" --filter=error error="$1" error-rate=100% error-extents-rate=0 \
        error-pread-file="$PWD/fail-reads" error-pwrite-file="$PWD/fail-writes" \
        error-zero-file="$PWD/fail-zeros"
    mount_export "$LAZY,readahead=0"
}

a_failed_read_is_not_cached() {
    serve_faultily EIO
    reads_right 0 "$PAGE"
    touch fail-reads
    fails_with 'input/output error' read_at mnt/disk "$PAGE" "$PAGE"
    reads_right 0 "$PAGE"
    rm fail-reads
    cmp mnt/disk expected
    expect "$(counter reconnections)" = 0
}
check a_failed_read_is_not_cached

a_failed_write_is_kept() {
    serve_faultily "$1"
    write_apart 3
    touch fail-writes
    fails_with "$2" sync mnt/disk
    fails_with "$2" sync mnt/disk
    expect "$(counter dirty_pages)" = 3
    rm fail-writes
    sync_stores_everything
    expect "$(counter reconnections)" = 0
}
check a_failed_write_is_kept EIO 'input/output error'
check a_failed_write_is_kept ENOSPC 'no space'

a_block_that_cannot_be_read_is_not_written() {
    serve_faultily EIO --filter=blocksize-policy blocksize-minimum=64K blocksize-preferred=64K
    write_new "$PAGE" "$PAGE"
    touch fail-reads
    fails_with 'input/output error' sync mnt/disk
    expect "$(requests ' Write ')" = 0
    rm fail-reads
    sync_stores_everything
}
check a_block_that_cannot_be_read_is_not_written

a_failed_zeroing_keeps_the_cached_pages() {
    serve_faultily ENOSPC
    write_new 0 $((16 * PAGE))
    touch fail-zeros
    fails_with 'no space' fallocate --punch-hole --offset 0 --length 64K mnt/disk
    cmp mnt/disk expected
    sync_stores_everything
}
check a_failed_zeroing_keeps_the_cached_pages

eshutdown_is_a_reason_to_reconnect() {
    local syncer
    serve_faultily ESHUTDOWN
    write_apart 3
    touch fail-writes
    sync mnt/disk &
    syncer=$!
    await counter_is reconnections -ge 1
    rm fail-writes
    await_jobs "$syncer"
    cmp backing expected
}
check eshutdown_is_a_reason_to_reconnect

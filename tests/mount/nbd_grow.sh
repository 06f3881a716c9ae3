#!/usr/bin/env bash
# blkcachectl grow, on NBD exports.

# A cache file is refused in memory.
# shellcheck source=tests/mount/support/nbd.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/support/nbd.sh"
# shellcheck source=tests/mount/support/grow.sh
source "$support/grow.sh"

enlarge_and_grow() {
    truncate -s "$1" backing
    silently blkcachectl grow mnt
    has_size "$1"
}

# nothing_is_lost_under_load OPTIONS [NBDKIT-ARGUMENT]...
nothing_is_lost_under_load() {
    use_image nbd "$ODD" --filter=delay wdelay=1ms "${@:2}"
    mount_with "cache_size=256K,$1"
    grows_under_load enlarge_and_grow
    ! grep -E 'lost the connection|error:' daemon.log || fail "a planned reconnection is no loss"
    # No connection ends with a write that it has not flushed.
    awk '/ (Write|Zero) id=.* fua=0/ { unflushed[$3] = 1 } / Flush id=/ { unflushed[$3] = 0 }
        / Disconnect / && unflushed[$3] { exit 1 }' requests
}
check nothing_is_lost_under_load rw
check nothing_is_lost_under_load "$CACHED"
check nothing_is_lost_under_load rw --filter=limit limit=1

only_the_server_can_enlarge_an_export() {
    use_image nbd "$ODD"
    mount_export
    write_new $((ODD - 100)) 100
    silently blkcachectl grow mnt
    refused 1 'less than the 2097152 .*on its server first' blkcachectl grow mnt 2M
    append backing "$MIB"
    silently blkcachectl grow mnt 2M
    cmp mnt/disk expected
    expect "$(counter reconnections)" = 0
}
check only_the_server_can_enlarge_an_export

a_server_that_comes_back_larger_is_the_same_disk() {
    use_image nbd "$ODD"
    mount_export "$LAZY"
    write_new $((ODD - 10000)) 10000
    end_server KILL
    append backing "$MIB"
    start_server
    sync mnt/disk
    logged 'the export has grown to 2.0M; blkcachectl grow'
    has_size "$ODD"
    cmp backing expected
    silently blkcachectl grow mnt
    cmp mnt/disk expected

    end_server KILL
    truncate -s "$ODD" backing
    start_server
    await grep -q "size has fallen from $((ODD + MIB)) to $ODD" daemon.log
}
check a_server_that_comes_back_larger_is_the_same_disk

# Each connection gets a new, blank disk, of the size that is in a file.
an_export_that_lives_only_as_long_as_its_connection_is_kept() {
    echo 1M >size
    # shellcheck disable=SC2016 # nbdkit's shell expands these
    start_nbdkit eval open='file=$(mktemp -p "$tmpdir"); truncate -s "$(cat size)" "$file"; echo "$file"' \
        get_size='stat -c %s $2' flush=: \
        pread='dd if=$2 skip=$4 count=$3 bs=1M iflag=skip_bytes,count_bytes status=none' \
        pwrite='dd of=$2 seek=$4 bs=1M oflag=seek_bytes conv=notrunc status=none'
    truncate -s 1M expected
    mount_export cache_size=64K
    write_new 0 "$PAGE" conv=fsync
    echo 2M >size
    refused 1 'cannot connect again.*contents have changed' blkcachectl grow mnt
    blkcachectl warm mnt 512K 64K
    cmp mnt/disk expected
}
check an_export_that_lives_only_as_long_as_its_connection_is_kept

a_server_that_takes_no_new_connection_is_kept() {
    use_image nbd 1M
    mount_export
    rm socket
    refused 1 'cannot connect again.*socket does not exist' blkcachectl grow mnt
    write_new 0 "$PAGE"
    sync_stores_everything
}
check a_server_that_takes_no_new_connection_is_kept

an_absent_server_fails_grow_and_pin() {
    local pin
    use_image nbd 1M
    mount_export timeout=1
    end_server KILL
    refused 1 'pinned nothing' blkcachectl pin mnt 0 64K &
    pin=$!
    refused 1 'has not grown: the server does not answer' blkcachectl grow mnt
    wait "$pin"
    start_server
    await counter_is connection = connected
    enlarge_and_grow $((2 * MIB))
    expect "$(counter pinned_pages)" = 0
}
check an_absent_server_fails_grow_and_pin

# qemu-nbd keeps a second client waiting, and exits when the first has left.
a_child_tells_its_new_size() {
    require "$1"
    random_backing "$ODD"
    start_daemon mnt blkcache -f -o "timeout=2,$LAZY" [ "$@" ] mnt
    write_new $((ODD - 10000)) 10000
    append backing "$MIB"
    silently blkcachectl grow mnt
    write_new $((2 * MIB)) 1024
    cmp mnt/disk expected
    sync_stores_everything
}
check a_child_tells_its_new_size nbdkit file backing
check a_child_tells_its_new_size qemu-nbd --format=raw backing

a_file_in_another_format_is_left_alone() {
    require qemu-img qemu-nbd
    qemu-img create -q -f qcow2 image 1M
    cp image before
    mount_image format=qcow2
    silently blkcachectl grow mnt
    refused 1 'only qemu-img resize can grow it, while it is not mounted' blkcachectl grow mnt 2M
    stop
    cmp image before
}
check a_file_in_another_format_is_left_alone

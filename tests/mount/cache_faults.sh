#!/usr/bin/env bash
# The cache file under kills, power cuts, absent servers and full disks.

# shellcheck source=tests/mount/support/nbd.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/support/nbd.sh"
# shellcheck source=tests/mount/support/cache_file.sh
source "$(dirname "$0")/support/cache_file.sh"

RANDOM=${BLKCACHE_SEED:-1}
echo "# seed ${BLKCACHE_SEED:-1}"
rounds=4
! sanitized || rounds=2

# --- A server that is away

work_goes_on_while_the_server_is_away() {
    use_image nbd $((4 * MIB))
    mount_cached cache_size=64K,timeout=1,dirty_expire=0.05
    blkcachectl warm mnt 0 1M
    end_server KILL
    reads_right 0 $MIB
    write_new 1000 100 conv=fsync
    write_new $((2 * MIB)) $MIB conv=fsync
    zero_range $((3 * MIB)) $((64 * KIB))
    sync mnt/disk
    reads_right $((2 * MIB)) $((MIB + 64 * KIB))
    fails_with 'Input/output error' read_at mnt/disk $((3 * MIB / 2)) $PAGE
    start_server
    await counter_is cache_file_dirty_bytes = 0
    cmp backing expected
}
check work_goes_on_while_the_server_is_away

a_full_log_makes_writers_wait_and_loses_nothing() {
    local piece=0
    truncate -s 80M backing expected
    start_nbdkit file backing
    source=$uri
    mount_cached cache_size=4M,timeout=1
    end_server KILL
    random_file data $((2 * MIB))
    while write_at mnt/disk $((piece * 2 * MIB)) data conv=fsync 2>error; do
        write_at expected $((piece * 2 * MIB)) data
        piece=$((piece + 1))
    done
    grep -q 'Input/output error' error
    expect "$piece" -ge 16 -a "$piece" -lt 32
    start_server
    await counter_is connection = connected
    # More than the log holds.
    for (( ; piece < 40; piece++)); do
        write_at mnt/disk $((piece * 2 * MIB)) data conv=fsync
        write_at expected $((piece * 2 * MIB)) data
    done
    stop
    cmp backing expected
}
check a_full_log_makes_writers_wait_and_loses_nothing

# --- Full filesystems

fill_up() {
    fallocate -l $(($(stat -f -c '%a * %S' small) - 64 * KIB)) small/filler
    fails_with 'No space left' dd if=/dev/zero of=small/rest bs=4k conv=fsync
}

the_cache_file_needs_no_more_room_than_it_has() {
    random_image $((8 * MIB))
    small_filesystem 80M
    mount_cached cache_file=small/cache
    fill_up
    write_new 0 $((8 * MIB)) conv=fsync
    crash
    mount_cached cache_file=small/cache
    stop
    cmp image expected
}
check the_cache_file_needs_no_more_room_than_it_has

changes_wait_while_the_image_has_no_room() {
    small_filesystem 16M
    truncate -s 4M small/image expected
    source=small/image backing=small/image
    mount_cached
    fill_up
    write_new 0 $((2 * MIB)) conv=fsync
    refused 1 'stays mounted.*No space left' blkcachectl unmount mnt
    crash
    mount_cached
    cmp mnt/disk expected
    rm small/filler
    stop
    cmp small/image expected
}
check changes_wait_while_the_image_has_no_room

# --- Kills and power cuts

# The cache file is on a disk that forgets all that was not flushed when its power is cut.
power_on() {
    require nbdfuse
    rm -f ssd.socket ssd.pid
    mkdir -p ssd
    spawn nbdkit --foreground --log=null --unix ssd.socket --pidfile ssd.pid --filter=cache file \
        ssd.img cache=writeback cache-min-block-size=4096
    ssd_server=$!
    await test -s ssd.pid
    spawn nbdfuse ssd/disk --unix ssd.socket 2>/dev/null
    ssd_client=$!
    disown "$ssd_server" "$ssd_client"
    await test -f ssd/disk
}

# The disk goes first, so that nothing the others do as they die can still flush it.
power_off() {
    kill -KILL "$ssd_server"
    await exited "$ssd_server"
    kill -KILL "$ssd_client" 2>/dev/null || true # it may have left by itself
    unmount -z ssd
}

# Writes numbered pages until that fails, and lists in "synced" those that were promised to last.
write_pages() {
    local number
    for ((number = $1; ; number++)); do
        printf "%-${PAGE}s" "page $number" >page
        write_at mnt/disk $((number * PAGE)) page "$2" || return 0
        write_at expected $((number * PAGE)) page
        echo "$number" >>synced
    done
}

synced_pages_survive_a_power_cut_of_the_cache_device() {
    local round writer next=0 how=(conv=fsync oflag=dsync)
    truncate -s 16M image expected
    truncate -s 64M ssd.img
    touch synced
    for ((round = 0; round <= rounds; round++)); do
        power_on
        mount_with "cache_file=ssd/disk,flush_on_close=no,$1"
        reads_right 0 $((next * PAGE))
        ((round < rounds)) || break
        write_pages "$next" "${how[round % 2]}" 2>/dev/null &
        writer=$!
        track "$writer"
        await has_lines synced $((next + 5 + RANDOM % 10))
        power_off
        kill_daemon
        await exited "$writer"
        unmount -z mnt
        next=$(wc -l <synced)
    done
    stop
    cmp -n $((next * PAGE)) image expected
}
check synced_pages_survive_a_power_cut_of_the_cache_device dirty_expire=0
check synced_pages_survive_a_power_cut_of_the_cache_device dirty_expire=0.02,write_mode=ordered

# The server forgets what was not flushed when it is killed.
serve_with_a_volatile_cache() {
    truncate -s "$1" backing
    start_nbdkit --filter=cache file backing cache=writeback cache-min-block-size=4096
    source=$uri backing=backing
}

restart_server() {
    end_server KILL
    start_server
}

# Each write is synced. fio records which ones were acknowledged, and later verifies just those.
run_fio() {
    fio --name=load --size=16M --rw=randwrite --bs=8k --sync=1 --ioengine=psync --verify=crc32c \
        --allow_file_create=0 --fallocate=none --output=fio.log "$@"
}

fio_verifies_what_was_synced_before_each_kill() {
    local round writer
    require fio
    serve_with_a_volatile_cache $((rounds * 16))M
    for ((round = 0; round < rounds; round++)); do
        mount_cached "cache_size=256K,dirty_expire=0.02,timeout=5,$1"
        mkdir "$round"
        run_fio --filename=mnt/disk --offset=$((round * 16))M --do_verify=0 --rate_iops=500 \
            --write_iolog="$round/issued" 2>/dev/null &
        writer=$!
        track "$writer"
        await counter_is file_writes -gt $((40 + RANDOM % 40))
        restart_server
        await counter_is file_writes -gt $((120 + RANDOM % 40))
        counter file_writes >"$round/begun"
        kill_daemon
        ((round % 2 == 0)) || restart_server
        await exited "$writer"
        unmount -z mnt
    done
    mount_cached "$1"
    for file in mnt/disk backing; do
        for ((round = 0; round < rounds; round++)); do
            run_fio --filename=$file --offset=$((round * 16))M --verify_only \
                --number_ios=$(($(<"$round/begun") - 1)) || fail "$(<fio.log)"
        done
        [[ -z $daemon ]] || stop
    done
}
check fio_verifies_what_was_synced_before_each_kill write_mode=writeback
check fio_verifies_what_was_synced_before_each_kill write_mode=ordered

write_files() {
    local number
    for ((number = $1; ; number++)); do
        random_file "originals/$number" $((RANDOM * 2 + 1))
        cp "originals/$number" "fs/$number" || return 0
        cp "originals/$number" fs/never-synced || return 0
        sync "fs/$number" fs || return 0
        echo "$number" >>synced
    done
}

synced_files_are_there() {
    local number
    while read -r number; do
        cmp "originals/$number" "fs/$number"
    done <synced
}

# Replays the journal of the filesystem in a file, after which it has no fault.
is_consistent() {
    e2fsck -p -E journal_only "$1" &>fsck.log || fail "$(<fsck.log)"
    e2fsck -fn "$1" &>fsck.log || fail "$(<fsck.log)"
}

ext4_survives_kills_of_the_daemon_and_the_server() {
    local round writer count
    require_root
    require mkfs.ext4 e2fsck
    truncate -s 32M backing
    mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 backing
    serve_with_a_volatile_cache 32M
    mkdir fs originals
    touch synced
    for ((round = 0; round < rounds; round++)); do
        mount_cached "cache_size=1M,dirty_expire=0.02,timeout=5,write_mode=$1"
        attach_loop mnt/disk --direct-io=on
        mount -o errors=remount-ro "$loop" fs
        synced_files_are_there
        count=$(wc -l <synced)
        write_files "$count" 2>/dev/null &
        writer=$!
        track "$writer"
        await has_lines synced $((count + 3))
        restart_server
        await has_lines synced $((count + 8 + RANDOM % 5))
        kill_daemon
        restart_server
        await exited "$writer"
        umount fs
        detach_loop
        unmount -z mnt
        if [[ $1 == ordered ]]; then
            cp backing alone
            is_consistent alone
        fi
    done
    mount_cached
    stop
    is_consistent backing
    attach_loop backing --read-only
    mount -o ro "$loop" fs
    synced_files_are_there
}
check ext4_survives_kills_of_the_daemon_and_the_server writeback
check ext4_survives_kills_of_the_daemon_and_the_server ordered

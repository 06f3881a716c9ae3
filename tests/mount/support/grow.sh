# shellcheck shell=bash
# For the scripts that test blkcachectl grow, after lib.sh or nbd.sh.

# shellcheck source=tests/mount/support/cache_file.sh
source "$(dirname "${BASH_SOURCE[0]}")/cache_file.sh"

# It ends within a page.
# shellcheck disable=SC2034 # for the scripts
readonly ODD=$((MIB + 1024))

# append FILE BYTES: random ones, to "expected" too.
append() {
    head -c "$2" /dev/urandom | tee -a expected >>"$1"
}

has_size() {
    expect "$(stat -c %s mnt/disk) $(counter image_bytes)" = "$1 $1"
    expect "$(stat -f -c %b mnt)" = $((($1 + PAGE - 1) / PAGE))
}

# fio_on FILE [OPTION]...: writes and verifies the first MiB, in a fixed order.
fio_on() {
    fio --name=verify --filename="$1" --rw=randwrite --bs=8k --ioengine=libaio --iodepth=16 \
        --size=1M --verify=crc32c --verify_fatal=1 --verify_state_save=0 --minimal "${@:2}" \
        >/dev/null
}

fio_until_told() {
    until [[ -e enough ]]; do
        fio_on mnt/disk --direct=1 --loops=4 --fsync=32
    done
}

# grows_under_load COMMAND...: an image of ODD bytes grows five times, by the command with the new
# size, while fio works on its start. Each time there is a write across the old end.
grows_under_load() {
    local load size
    require fio
    fio_until_told &
    load=$!
    track "$load"
    await counter_is file_writes -gt 0
    for ((size = ODD + 51200; size <= ODD + 5 * 51200; size += 51200)); do
        write_new $((size - 51300)) 100
        truncate -s "$size" expected
        "$@" "$size"
        write_new $((size - 51250)) 20000
    done
    touch enough
    await exited "$load"
    wait "$load"
    cmp -i "$MIB" mnt/disk expected
    stop
    cmp -i "$MIB" "$backing" expected
    fio_on "$backing" --verify_only
}

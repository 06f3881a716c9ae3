#!/usr/bin/env bash
# Data reaches an NBD server intact, over each transport and within the server's block sizes.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"
require fio qemu-img qemu-nbd

bytes_each=1M
! sanitized || bytes_each=256K

# run_fio FILE [OPTION]...: each of four jobs has a part of its own.
run_fio() {
    fio --name=verify --filename="$1" --rw=randwrite --bsrange=512-128k --ioengine=libaio \
        --iodepth=32 --numjobs=4 --thread --size="$bytes_each" --offset_increment=1M \
        --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed="${BLKCACHE_SEED:-1}" \
        --minimal "${@:2}" >/dev/null
}

# fio_verifies OPTIONS: on the file, and again on "backing".
fio_verifies() {
    mount_export "$1"
    run_fio mnt/disk --direct=1
    expect "$(counter io_errors)" = 0
    unmount_image
    run_fio backing --verify_only
    expect "$(requests error=)" = 0
}

fio_verifies_on_a_socket() {
    serve 4M
    fio_verifies "$1"
}
check fio_verifies_on_a_socket cache_size=512K
check fio_verifies_on_a_socket cache_size=64K,io_depth=1

fio_verifies_over_tcp() {
    use_tcp
    serve 4M
    fio_verifies cache_size=512K
}
check fio_verifies_over_tcp

fio_verifies_over_tls() {
    serve_with_tls 4M
    fio_verifies cache_size=512K
}
check fio_verifies_over_tls

fio_verifies_within_block_sizes() {
    serve_strictly 4M "$1" "$2"
    fio_verifies cache_size=512K
}
check fio_verifies_within_block_sizes 65536 1048576
check fio_verifies_within_block_sizes 512 12800

# Slow reads keep each read-modify-write open for long enough that the others meet it.
concurrent_writers_of_one_block_all_survive() {
    local page writers=()
    serve_strictly 1M 65536 "$MIB" --filter=delay delay-read=10ms
    mount_export write_mode=writethrough
    for page in {16..31}; do
        random_file "data$page" "$PAGE"
        write_at expected $((page * PAGE)) "data$page"
    done
    for page in {16..31}; do
        write_at mnt/disk $((page * PAGE)) "data$page" &
        writers+=($!)
    done
    await_jobs "${writers[@]}"
    cmp backing expected
}
check concurrent_writers_of_one_block_all_survive

zeroing_beside_writes_in_one_block_spares_them() {
    local page jobs=()
    serve_strictly 1M 65536 "$MIB" --filter=delay delay-read=10ms
    mount_export write_mode=writethrough
    random_file data "$PAGE"
    for page in {16..30..2}; do
        write_at expected $((page * PAGE)) data
        write_at mnt/disk $((page * PAGE)) data &
        jobs+=($!)
        zero_range $(((page + 1) * PAGE)) "$PAGE" &
        jobs+=($!)
    done
    await_jobs "${jobs[@]}"
    sync_stores_everything
}
check zeroing_beside_writes_in_one_block_spares_them

unaligned_zeroing_spares_its_neighbours() {
    serve_strictly 2M "$@"
    mount_export "$LAZY"
    write_new 60000 10000
    zero_range 65000 700000
    zero_range $((MIB + 2 * PAGE)) "$PAGE"
    zero_range $((MIB + 15 * PAGE)) $((2 * PAGE))
    zero_range $((MIB + 32 * PAGE)) $((17 * PAGE))
    zero_range $((2 * MIB - 5000)) 5000
    sync_stores_everything
    cmp mnt/disk expected
    expect "$(requests error=)" = 0
}
check unaligned_zeroing_spares_its_neighbours 65536 131072
check unaligned_zeroing_spares_its_neighbours 65536 131072 --filter=nozero
check unaligned_zeroing_spares_its_neighbours 512 12800

# an_odd_size_is_kept_to_the_byte SIZE MINIMUM
an_odd_size_is_kept_to_the_byte() {
    serve_strictly "$1" "$2" "$MIB"
    mount_export "$LAZY"
    expect "$(stat -c %s mnt/disk)" = "$1"
    cmp mnt/disk expected
    write_new $(($1 - 300)) 300
    sync_stores_everything
    zero_range 100 $(($1 - 100))
    sync_stores_everything
    expect "$(requests error=)" = 0
}
check an_odd_size_is_kept_to_the_byte 1000001 1
check an_odd_size_is_kept_to_the_byte 1000960 512
check an_odd_size_is_kept_to_the_byte 512 512

offsets_and_zeroings_go_past_32_bits() {
    truncate -s 9G backing
    random_file data 100000
    write_at backing $((5 * 1024 * MIB)) data
    start_nbdkit file backing
    mount_export
    read_at mnt/disk $((5 * 1024 * MIB)) 100000 | cmp - data
    write_at mnt/disk $((8 * 1024 * MIB)) data
    fallocate --punch-hole --offset 0 --length 8G mnt/disk
    read_at backing $((5 * 1024 * MIB)) 100000 | cmp -n 100000 - /dev/zero
    read_at backing $((8 * 1024 * MIB)) 100000 | cmp - data
}
check offsets_and_zeroings_go_past_32_bits

a_qcow2_file_is_served_by_qemu_nbd() {
    qemu-img create -q -f qcow2 image.qcow2 8M
    start_server qemu-nbd --format qcow2 --persistent --discard unmap --socket "$PWD/socket" \
        --pid-file server.pid image.qcow2
    await test -S socket
    mount_export cache_size=512K
    run_fio mnt/disk --direct=1
    dd if=mnt/disk of=expected bs=1M status=none
    write_new 12345 3000000
    zero_range 1000000 5000000
    unmount_image
    end_server TERM
    qemu-img check -q image.qcow2
    qemu-img compare -q -f qcow2 -F raw image.qcow2 expected
}
check a_qcow2_file_is_served_by_qemu_nbd

#!/usr/bin/env bash
# Which calls bring data to the image, and which to stable storage.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

# The server keeps writes in its own cache, and "backing" gets them only when it is synced.
volatile_image() {
    nbd_image 1M --filter=log --filter=cache cache=writeback logfile="$PWD/requests"
}

image_has_it() {
    dd if=image bs=1M iflag=direct status=none | cmp -s - expected
}

# Fills the image's first pages through a descriptor, and looks at the image before any close.
write_and_hold() {
    random_file data "$1"
    write_at expected 0 data
    mkfifo pipe
    spawn dd if=pipe of=mnt/disk bs=64K conv=notrunc status=none
    writer=$!
    exec 3>pipe
    cat data >&3
    await cmp -s mnt/disk expected
}

release_writer() {
    exec 3>&-
    wait "$writer"
}

stable_storage_has_the_data_after() {
    volatile_image
    mount_image "$LAZY,$2"
    write_new 5000 100000 "$1"
    cmp backing expected
}
for engine in "${engines[@]}"; do
    for operand in conv=fsync conv=fdatasync oflag=sync oflag=dsync; do
        check stable_storage_has_the_data_after "$operand" "io_engine=$engine"
    done
done
check stable_storage_has_the_data_after oflag=dsync kernel_cache
check stable_storage_has_the_data_after conv=fsync image_io=buffered
check stable_storage_has_the_data_after conv=fsync write_mode=writethrough

evicted_and_dirty_pages_become_stable_after() {
    volatile_image
    mount_image "cache_size=64K,$LAZY"
    write_new 5000 500000
    differ backing expected
    "$@"
    cmp backing expected
    expect "$(counter dirty_pages)" = 0
}
check evicted_and_dirty_pages_become_stable_after sync mnt/disk
check evicted_and_dirty_pages_become_stable_after blkcachectl flush mnt
check evicted_and_dirty_pages_become_stable_after blkcachectl flush mnt/disk

unmounting_syncs_the_image() {
    volatile_image
    mount_image "$LAZY"
    write_new 5000 100000
    unmount_image
    cmp backing expected
}
check unmounting_syncs_the_image

a_sync_covers_zeroing() {
    volatile_image
    mount_image "$LAZY"
    fallocate --punch-hole --offset 64K --length 64K mnt/disk
    sync mnt/disk
    expect "$(grep -Eo ' (Write|Trim|Zero|Flush) ' requests | tail -n 1)" = ' Flush '
}
check a_sync_covers_zeroing

close_writes_to_the_image_without_syncing_it() {
    volatile_image
    mount_image dirty_expire=0
    write_and_hold 50000
    expect "$(counter pages_written)" = 0
    release_writer
    image_has_it
    differ backing expected
}
check close_writes_to_the_image_without_syncing_it

close_writes_nothing_without_flush_on_close() {
    random_image 1M
    mount_image "$LAZY"
    write_new 0 $((10 * PAGE))
    expect "$(counter dirty_pages) $(counter pages_written)" = '10 0'
    differ image expected
    unmount_image
    cmp image expected
}
check close_writes_nothing_without_flush_on_close

writethrough_writes_to_the_image_without_syncing_it() {
    volatile_image
    mount_image "write_mode=writethrough,$LAZY"
    write_new 5000 100000
    image_has_it
    expect "$(counter dirty_pages)" = 0
    differ backing expected
}
check writethrough_writes_to_the_image_without_syncing_it

dirty_expire_writes_old_pages_unasked() {
    random_image 1M
    mount_image flush_on_close=no,dirty_expire=1
    write_new 5000 100
    await counter_is dirty_pages -eq 0
    cmp image expected
}
check dirty_expire_writes_old_pages_unasked

a_sync_ends_while_writers_go_on() {
    require fio
    mount_image "size=8M,cache_size=4M,$LAZY"
    spawn fio --name=writers --filename=mnt/disk --rw=randwrite --direct=1 --numjobs=2 --thread \
        --time_based --runtime=1h >/dev/null 2>&1
    writer=$!
    await counter_is pages_written -gt 0
    timeout "$AWAIT_SECONDS" blkcachectl flush mnt
    timeout "$AWAIT_SECONDS" sync mnt/disk
    running "$writer"
    kill "$writer"
    await exited "$writer"
}
check a_sync_ends_while_writers_go_on

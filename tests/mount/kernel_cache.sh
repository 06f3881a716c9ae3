#!/usr/bin/env bash
# The kernel's page cache in front of the file.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

accesses() {
    echo $(($(counter hits) + $(counter misses)))
}

# a_second_read_asks_the_daemon_for_pages COUNT [OPTIONS]
a_second_read_asks_the_daemon_for_pages() {
    local before
    random_image 1M
    mount_image "${2:-}"
    cmp mnt/disk expected
    before=$(accesses)
    reads_right 0 "$MIB"
    expect $(($(accesses) - before)) = "$1"
}
check a_second_read_asks_the_daemon_for_pages 256
check a_second_read_asks_the_daemon_for_pages 0 kernel_cache

the_kernels_pages_follow_every_change() {
    local file
    random_image 1M
    mount_image kernel_cache,cache_size=64K
    cmp mnt/disk expected
    write_new 5000 100000
    cmp mnt/disk expected
    write_new $((64 * PAGE)) $((8 * PAGE)) bs=4K oflag=direct
    cmp mnt/disk expected
    for file in mnt/disk expected; do
        fallocate --punch-hole --offset 500001 --length 100000 "$file"
    done
    cmp mnt/disk expected
    reads_right 0 "$MIB" iflag=direct
    unmount_image
    cmp image expected
}
check the_kernels_pages_follow_every_change

invalidator_wake_ups() {
    local name
    name=$(grep -lx bc-invalidator "/proc/$daemon"/task/*/comm)
    awk '/^voluntary_ctxt_switches/ { print $2 }' "${name%comm}status"
}

direct_writes_pay_only_for_pages_that_the_kernel_has_read() {
    random_image 8M
    mount_image "$1"
    dd if=mnt/disk of=/dev/null bs=4K count=1 status=none
    write_new $((4 * MIB)) $((200 * PAGE)) bs=4K oflag=direct
    expect "$(invalidator_wake_ups)" -lt 10
}
check direct_writes_pay_only_for_pages_that_the_kernel_has_read rw
check direct_writes_pay_only_for_pages_that_the_kernel_has_read kernel_cache

# An old kernel would keep a page that is read during the write. A new one hides that fault.
each_direct_write_drops_the_pages_that_the_kernel_has_read() {
    random_image 1M
    mount_image kernel_cache
    cmp mnt/disk expected
    write_new 0 $((200 * PAGE)) bs=4K oflag=direct
    expect "$(invalidator_wake_ups)" -ge 100
}
check each_direct_write_drops_the_pages_that_the_kernel_has_read

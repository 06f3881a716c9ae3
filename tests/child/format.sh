#!/usr/bin/env bash
# format=: the disk inside a file, through qemu-nbd.

# shellcheck source=tests/child/child.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/child.sh"

the_disk_inside_is_read_and_written() {
    use_server "$1" 4M
    mount_child
    cmp -n $((4 * MIB)) mnt/disk expected # vpc rounds the size up
    write_new 1000 $((MIB + 5))
    zero_range $((2 * MIB)) "$MIB"
    unmount_image
    disk_is_right
}
for format in qcow2 vmdk vhdx vdi vpc; do
    check the_disk_inside_is_read_and_written $format
done

a_name_is_data() {
    use_server qcow2 1M
    mv disk.qcow2 "./$1"
    image=(-o format=qcow2 -- "$1")
    mount_child
    cmp mnt/disk expected
}
check a_name_is_data '-a,file.filename=b, c'
check a_name_is_data 'json:{"driver":"null-co"}'

a_backing_file_is_found_beside_it_after_a_restart_too() {
    use_server qcow2 1M
    mkdir folder
    mv disk.qcow2 folder/base
    qemu-img create -q -f qcow2 -b base -F qcow2 folder/overlay
    cp folder/base base.before
    image=(-o format=qcow2 folder/overlay)
    refused 1 'in use' blkcache -o trace=folder/base "${image[@]}" mnt
    mount_child
    mv folder moved
    mv moved/overlay moved/renamed
    kill -KILL "$child"
    write_new 5 "$PAGE"
    cmp mnt/disk expected
    unmount_image
    qemu-img compare -q -F raw moved/renamed expected
    cmp moved/base base.before
}
check a_backing_file_is_found_beside_it_after_a_restart_too

a_restart_stays_with_the_locked_file() {
    use_server qcow2 1M
    mount_child
    mkdir away
    mv disk.qcow2 away
    cp away/disk.qcow2 disk.qcow2
    cp disk.qcow2 before
    kill -KILL "$child"
    write_new 0 "$PAGE"
    unmount_image
    cmp disk.qcow2 before
    qemu-img compare -q -F raw away/disk.qcow2 expected
    logged 'all data is on .*/away/disk.qcow2'
}
check a_restart_stays_with_the_locked_file

a_deleted_file_is_reported() {
    use_server qcow2 1M
    mount_child
    rm disk.qcow2
    write_new 0 "$PAGE"
    unmount mnt
    await_exit 1
    logged 'data was lost, because .* has been deleted'
}
check a_deleted_file_is_reported

it_may_be_mounted_over_its_own_folder() {
    use_server qcow2 1M
    mv disk.qcow2 mnt
    image=(-o format=qcow2 mnt/disk.qcow2)
    mount_child "$LAZY"
    write_new 0 "$PAGE"
    kill -KILL "$child" && kill "$daemon"
    await_exit 0
    disk_is_right
}
check it_may_be_mounted_over_its_own_folder

it_may_be_on_a_block_device() {
    use_server qcow2 1M
    truncate -s 8M disk.qcow2
    attach_loop disk.qcow2
    image=(-o format=qcow2 "$loop")
    mount_child
    write_new 0 "$PAGE"
    unmount_image
    disk_is_right
}
check it_may_be_on_a_block_device

other_writers_are_kept_out_even_between_two_servers() {
    use_server qcow2 1M
    mkdir bin other
    script bin/qemu-nbd <<<"[[ ! -e stay-away ]] && exec $(command -v qemu-nbd) \"\$@\""
    PATH=$PWD/bin:$PATH mount_child
    touch stay-away
    kill -KILL "$child"
    await counter_is connection = reconnecting
    fails_with 'lock' qemu-io -c 'write 0 512' disk.qcow2
    refused 1 'in use and locked' blkcache "${image[@]}" other
    rm stay-away
    cmp mnt/disk expected
}
check other_writers_are_kept_out_even_between_two_servers

a_file_that_qemu_has_is_refused() {
    use_server qcow2 1M
    start_server qemu-nbd --persistent -f qcow2 --socket "$PWD/socket" --pid-file server.pid disk.qcow2
    refused 1 'locked by another program' blkcache "${image[@]}" mnt
}
check a_file_that_qemu_has_is_refused

readers_share_it_and_change_nothing() {
    use_server qcow2 1M
    cp disk.qcow2 before
    mkdir other
    mount_child ro
    blkcache -o ro,pid_file=pid "${image[@]}" other
    adopt pid
    cmp other/disk expected
    blkcachectl unmount other
    unmount_image
    cmp disk.qcow2 before
}
check readers_share_it_and_change_nothing

asking_again_succeeds_only_with_the_same_format() {
    use_server qcow2 1M
    mount_child
    blkcache "${image[@]}" mnt
    refused 1 'format differs' blkcache disk.qcow2 mnt
}
check asking_again_succeeds_only_with_the_same_format

it_is_refused_and_nothing_changes() {
    use_server qcow2 1M
    cp disk.qcow2 before
    refused "$1" "$2" blkcache -o "$3" "${4:-disk.qcow2}" mnt
    cmp disk.qcow2 before
    cmp backing expected
    [[ ! -e missing ]]
}
check it_is_refused_and_nothing_changes 2 'use raw, qcow2, vmdk, vhdx, vdi or vpc' format=qed
check it_is_refused_and_nothing_changes 1 'not in qcow2 format' format=qcow2 backing
check it_is_refused_and_nothing_changes 1 'only qemu-img resize can grow it' format=qcow2,size=9M
check it_is_refused_and_nothing_changes 1 'qemu-img create makes one' format=qcow2,size=9M missing
check it_is_refused_and_nothing_changes 1 'is the image itself' format=qcow2,trace=disk.qcow2
check it_is_refused_and_nothing_changes 1 'needs a file' format=qcow2 "$uri"

a_raw_mount_guesses_nothing_but_hints() {
    use_server qcow2 1M
    start_daemon mnt blkcache -f disk.qcow2 mnt
    cmp mnt/disk disk.qcow2
    logged 'warn: .*begins like a qcow2 file.*format=qcow2'
    unmount_image
    start_daemon mnt blkcache -f -o format=raw backing mnt
    expect "$(grep -c 'begins like' daemon.log)" = 1
}
check a_raw_mount_guesses_nothing_but_hints

a_cache_file_lasts_until_the_file_changes() {
    use_server qcow2 1M
    mount_child "$CACHED"
    write_new 0 "$PAGE"
    blkcachectl warm mnt
    unmount_image
    mount_child "$CACHED"
    cmp mnt/disk expected
    expect "$(counter pages_read)" = 0
    unmount_image
    qemu-io -c 'write -q -z 512k 512' disk.qcow2
    head -c 512 /dev/zero | write_at expected $((512 * KIB)) /dev/stdin
    mount_child "$CACHED"
    cmp mnt/disk expected
}
check a_cache_file_lasts_until_the_file_changes

changes_in_a_cache_file_are_for_one_format() {
    use_server qcow2 1M
    mount_child "$CACHED,dirty_expire=0,drain_on_unmount=no"
    write_new 0 "$PAGE"
    unmount_image
    refused 1 'may lack changes' blkcache disk.qcow2 mnt -o log_level=error
    refused 1 'format=qcow2' blkcache -o cache_file=cache,log_level=error disk.qcow2 mnt
    [[ $message != *rebind* ]] || fail "it offers to lay them over the raw bytes: $message"
    mount_child cache_file=cache
    unmount_image
    disk_is_right
}
check changes_in_a_cache_file_are_for_one_format

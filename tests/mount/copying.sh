#!/usr/bin/env bash
# dd, cp and qemu-img, which all truncate their output.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

# Makes "sparse": 8 MiB with holes at the start, in the middle and at the end.
sparse_file() {
    truncate -s 8M sparse
    random_file data 100000
    write_at sparse "$MIB" data
    write_at sparse $((5 * MIB + 123)) data
}

dd_acts_as_on_a_disk() {
    random_image 1M
    mount_image
    random_file data 10000
    dd if=data of=mnt/disk bs=1000 seek="$1" status=none
    write_at expected $(($1 * 1000)) data
    cmp mnt/disk expected
    unmount_image
    cmp image expected
}
check dd_acts_as_on_a_disk 0
check dd_acts_as_on_a_disk 333

dd_fills_the_file_and_runs_out_of_space() {
    random_image 1000001
    mount_image cache_size=64K
    fails_with 'no space left' dd if=/dev/zero of=mnt/disk bs=64K
    grep -q '^1000001 bytes' <<<"$message"
    unmount_image
    cmp image <(head -c 1000001 /dev/zero)
}
check dd_fills_the_file_and_runs_out_of_space

copy_with_cp() {
    cp --sparse=always "$1" "$2"
}

copy_with_qemu_img() {
    require qemu-img
    qemu-img convert -f raw -O raw "$1" "$2"
}

copy_with_qemu_img_out_of_order() {
    require qemu-img
    qemu-img convert -f raw -O raw -t none -W -m 8 "$1" "$2"
}

a_sparse_image_is_copied_in_exactly() {
    random_image 8M
    sparse_file
    mount_image "cache_size=1M${2:+,$2}"
    cmp mnt/disk expected
    "$1" sparse mnt/disk
    cmp mnt/disk sparse
    unmount_image
    cmp image sparse
}

# The data is still dirty, over holes in the image.
a_sparse_image_is_copied_out_exactly() {
    sparse_file
    mount_image "size=8M,$LAZY"
    write_at mnt/disk "$MIB" data
    write_at mnt/disk $((5 * MIB + 123)) data
    expect "$(counter pages_written)" = 0
    "$1" mnt/disk copy
    cmp copy sparse
    expect "$(du -k copy | cut -f1)" -lt 1024
}

for copier in copy_with_cp copy_with_qemu_img copy_with_qemu_img_out_of_order; do
    check a_sparse_image_is_copied_in_exactly "$copier"
    check a_sparse_image_is_copied_in_exactly "$copier" kernel_cache
    check a_sparse_image_is_copied_out_exactly "$copier"
done

# qemu_img_is_exact FORMAT PREALLOCATION SOURCE [CONVERT-OPTION]...; "none" has it create an image.
qemu_img_is_exact() {
    local options=(-q)
    require qemu-img
    [[ $2 == - ]] || options+=(-o "preallocation=$2")
    random_image 8M
    sparse_file
    truncate -s 8M zeros
    [[ $1 == raw ]] || truncate -s 2M sparse zeros
    "${mounter:-mount_image}"
    if [[ $3 == none ]]; then
        qemu-img create -f "$1" "${options[@]}" mnt/disk "$(stat -c %s zeros)"
    else
        qemu-img convert -f raw -O "$1" "${options[@]}" "${@:4}" "$3" mnt/disk
    fi
    qemu-img compare -f raw -F "$1" "${3/none/zeros}" mnt/disk
}
for source in sparse zeros none; do
    check qemu_img_is_exact raw falloc "$source"
    check qemu_img_is_exact raw full "$source"
    check qemu_img_is_exact qcow2 metadata "$source"
done
check qemu_img_is_exact raw falloc sparse -t none -W
check qemu_img_is_exact qcow2 - sparse -c -t none

dd_conv_sparse_is_exact_with_zero_gaps_all() {
    random_image 8M
    sparse_file
    mount_image zero_gaps=all
    dd if=sparse of=mnt/disk bs=64K conv=sparse status=none
    unmount_image
    cmp image sparse
}
check dd_conv_sparse_is_exact_with_zero_gaps_all

truncate_and_then_dd_leave_the_rest_alone() {
    random_image 1M
    mount_image
    truncate -s 0 mnt/disk
    write_new 100000 1000
    cmp mnt/disk expected
}
check truncate_and_then_dd_leave_the_rest_alone

# From there, every caller has the process id 0.
mount_in_a_pid_namespace() {
    require_root
    start_daemon mnt unshare --pid --kill-child blkcache -f "$@" image mnt
}

a_sparse_image_is_copied_in_from_another_pid_namespace() {
    random_image 8M
    sparse_file
    mount_in_a_pid_namespace
    copy_with_cp sparse mnt/disk
    cmp mnt/disk sparse
}
check a_sparse_image_is_copied_in_from_another_pid_namespace

qemu_img_preallocates_exactly_from_another_pid_namespace() {
    mounter=mount_in_a_pid_namespace qemu_img_is_exact raw falloc sparse
}
check qemu_img_preallocates_exactly_from_another_pid_namespace

emptying_from_another_pid_namespace_gets_a_warning() {
    random_image 1M
    mount_in_a_pid_namespace
    truncate -s 0 mnt/disk
    write_new 100000 1000
    cmp mnt/disk expected
    grep -q 'warn: .* zero_gaps=all' daemon.log
}
check emptying_from_another_pid_namespace_gets_a_warning

a_truncate_from_another_pid_namespace_marks_no_other_descriptor() {
    random_image 1M
    mount_in_a_pid_namespace
    random_file data 1000
    exec 3<>mnt/disk
    (: >mnt/disk)
    dd if=data bs=1000 seek=500 conv=notrunc status=none >&3
    exec 3>&-
    write_at expected 500000 data
    cmp mnt/disk expected
}
check a_truncate_from_another_pid_namespace_marks_no_other_descriptor

a_failed_write_from_another_pid_namespace_zeroes_nothing() {
    random_image 1M
    mount_in_a_pid_namespace -o kernel_cache
    fails_with 'no space left' dd if=/dev/zero of=mnt/disk bs=4K count=1 oflag=direct,append
    cmp mnt/disk expected
}
check a_failed_write_from_another_pid_namespace_zeroes_nothing

a_write_from_another_pid_namespace_cancels_the_zeroing() {
    random_image 1M
    mount_in_a_pid_namespace
    exec 3>mnt/disk
    write_new 100000 1000
    dd if=data bs=1000 seek=500 conv=notrunc status=none >&3
    exec 3>&-
    write_at expected 500000 data
    cmp mnt/disk expected
}
check a_write_from_another_pid_namespace_cancels_the_zeroing

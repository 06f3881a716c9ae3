#!/usr/bin/env bash
# warm_file: saving the cached pages' numbers, and loading them at the next mount.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
# For an image of 1 MiB: pages 200, 7, 8, 9, 255, 0, 100 and 101.
sample=$support/../samples/version-1.warm

await_warm() {
    await grep -q 'warm start: loaded' daemon.log
}

# Prints the page numbers in "warm", in its order.
listed_pages() {
    tail -c +33 warm | head -c -4 | od -An -v -tu8 -w8 --endian=little | tr -d ' '
}

the_next_mount_has_the_same_pages() {
    random_image 8M
    mount_image "warm_file=warm,readahead=0,policy=$1"
    { seq 1500 -3 1200 && seq 100 611; } | tee pages | each_page read
    unmount_image
    ! grep warn: daemon.log || fail "a missing warm file is no reason to warn"
    expect "$(stat -c '%a %s' warm)" = "600 $((36 + 8 * 613))"

    # Only numbers were saved, so a change to the image shows.
    random_image 8M
    mount_image "warm_file=warm,readahead=0,policy=$1"
    await_warm
    expect "$(counter warmed_pages) $(counter resident_pages) $(counter misses)" = '613 613 0'
    expect "$(counter image_reads)" -le 105
    each_page read <pages
    reads_right $((100 * PAGE)) $((512 * PAGE))
    expect "$(counter misses) $(counter pages_read)" = '0 613'
}
for policy in "${policies[@]}"; do
    check the_next_mount_has_the_same_pages "$policy"
done

a_smaller_cache_gets_the_hottest() {
    random_image 8M
    mount_image warm_file=warm,readahead=0
    { seq 400 -2 2 && seq 1060 -2 1002 && seq 1060 -2 1002 && seq 1060 -2 1002; } | each_page read
    unmount_image
    mount_image warm_file=warm,readahead=0,cache_size=128K
    await_warm
    seq 1060 -2 1002 | each_page read
    expect "$(counter hits) $(counter misses) $(counter pages_read)" = '30 0 32'
}
check a_smaller_cache_gets_the_hottest

version_1_is_read() {
    random_image 1M
    cp "$sample" warm
    mount_image warm_file=warm,readahead=0
    await_warm
    expect "$(counter image_reads)" = 5
    printf '%s\n' 0 7 8 9 100 101 200 255 | each_page read
    expect "$(counter hits) $(counter misses) $(counter resident_pages)" = '8 0 8'
}
check version_1_is_read

it_is_replaced_in_one_step_and_through_a_link() {
    random_image 1M
    mkdir folder
    cp "$sample" folder/real
    ln folder/real old
    ln -s folder/real warm
    blkcache -o warm_file=warm,pid_file=pid,log_file=daemon.log image mnt
    adopt pid
    await_warm
    echo 33 | each_page read
    blkcachectl unmount mnt
    cmp old "$sample"
    expect "$(readlink warm) $(ls -A folder)" = 'folder/real real'
    listed_pages | grep -x 33 >/dev/null
}
check it_is_replaced_in_one_step_and_through_a_link

# mount_cold PATTERN: mounts, with that warning, and reads a page.
mount_cold() {
    mount_image warm_file=warm,readahead=0
    expect "$(grep -Ec "warn: warm_file=.*$1.*starting cold" daemon.log)" = 1
    reads_right $((5 * PAGE)) "$PAGE"
    expect "$(counter resident_pages)" = 1
    unmount_image
}

a_bad_warm_file_is_a_cold_start_and_is_replaced() {
    random_image 1M
    install -m 600 "$sample" warm
    case $1 in
    damaged) printf x | dd of=warm bs=1 seek=40 conv=notrunc status=none ;;
    'later version') printf '\2' | dd of=warm bs=1 seek=8 conv=notrunc status=none ;;
    empty) : >warm ;;
    'larger image') random_image 512K ;;
    esac
    mount_cold "$1"
    expect "$(listed_pages)" = 5
}
for fault in damaged 'later version' empty 'larger image'; do
    check a_bad_warm_file_is_a_cold_start_and_is_replaced "$fault"
done

anything_else_is_never_overwritten() {
    random_image 1M
    case $1 in
    text) echo 'BLKCWAR notes' >warm ;;
    fifo) mkfifo warm ;;
    folder) mkdir warm ;;
    dangling-link) ln -s nowhere warm ;;
    esac
    local before
    before=$(stat -c '%i %F %s %y' warm)
    mount_cold 'no warm file'
    expect "$(stat -c '%i %F %s %y' warm)" = "$before"
}
for kind in text fifo folder dangling-link; do
    check anything_else_is_never_overwritten "$kind"
done

nor_is_a_file_that_comes_later() {
    mount_image warm_file=warm,size=1M
    echo precious >warm
    unmount_image
    expect "$(<warm)" = precious
    grep -q 'warn: .*no warm file' daemon.log
}
check nor_is_a_file_that_comes_later

the_user_who_mounts_sees_the_warning() {
    echo precious >warm
    blkcache -o warm_file=warm,pid_file=pid,size=1M image mnt 2>said
    adopt pid
    blkcachectl unmount mnt
    grep -q 'no warm file' said
}
check the_user_who_mounts_sees_the_warning

a_wrong_path_is_refused() {
    cat "$sample" /dev/zero | head -c 1M >image || true
    cp image expected
    ln image other-name
    refused 1 'warm_file=other-name is the image' blkcache -o warm_file=other-name image mnt
    refused 1 'warm_file=log is also the log_file' blkcache -o warm_file=log,log_file=log image mnt
    refused 1 'warm_file=no/warm: .*no such file' blkcache -o warm_file=no/warm image mnt
    cmp image expected
    expect ! -e log
}
check a_wrong_path_is_refused

a_folder_that_has_gone_costs_only_the_warm_start() {
    random_image 1M
    mkdir folder
    mount_image "warm_file=folder/warm,$LAZY"
    write_new 0 "$PAGE"
    rmdir folder
    unmount_image
    grep -q 'warn: warm_file=.*cannot write it' daemon.log
    cmp image expected
}
check a_folder_that_has_gone_costs_only_the_warm_start

a_read_error_keeps_the_list() {
    faulty_image 1M EIO
    cp "$sample" warm
    touch fail-reads
    mount_image warm_file=warm,readahead=0
    await grep -q 'warn: warm start: loaded 0 of 8' daemon.log
    unmount_image
    expect "$(listed_pages | wc -l)" = 8
}
check a_read_error_keeps_the_list

# With 50 ms for each read, 1024 scattered pages take long enough to be overtaken and cut short.
users_go_first_and_an_early_unmount_keeps_the_list() {
    random_image 8M
    mount_image warm_file=warm,readahead=0
    seq 2046 -2 0 | each_page read
    unmount_image
    rm image
    nbd_image 8M --filter=delay rdelay=50ms
    mount_image warm_file=warm,readahead=0,io_depth=4
    write_new $((2046 * PAGE)) "$PAGE"
    reads_right $((2044 * PAGE)) $((3 * PAGE))
    expect "$(counter warmed_pages)" -lt 1000
    unmount_image
    cmp backing expected
    listed_pages | sort -n | cmp - <({ seq 0 2 2046 && echo 2045; } | sort -n)
}
check users_go_first_and_an_early_unmount_keeps_the_list

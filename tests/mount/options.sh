#!/usr/bin/env bash
# The options that shape the file and the mount.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

has_mount_option() {
    [[ ,$(findmnt -no OPTIONS --mountpoint mnt), == *,$1,* ]]
}

the_defaults_show_one_private_file() {
    random_image 1M
    mount_image
    expect "$(ls -A mnt)" = disk
    expect "$(stat -c '%F %s %a %u %g' mnt/disk)" = "regular file $MIB 600 $EUID $(id -g)"
    expect "$(findmnt -no FSTYPE --mountpoint mnt)" = fuse.blkcache
    expect "$(stat -f -c %s mnt/disk)" = "$PAGE"
    expect "$(counter cache_bytes)" = $((256 * MIB))
    expect "$(counter policy)" = adaptive
}
check the_defaults_show_one_private_file

size_creates_a_sparse_private_image() {
    mount_image size=1.5G
    expect "$(stat -c %s mnt/disk)" = $((1536 * MIB))
    expect "$(stat -c '%s %a %b' image)" = "$((1536 * MIB)) 600 0"
}
check size_creates_a_sparse_private_image

size_grows_an_image_and_keeps_its_data() {
    random_image 5000
    truncate -s 1000001 expected
    mount_image size=1000001
    cmp mnt/disk expected
    cmp image expected
}
check size_grows_an_image_and_keeps_its_data

size_never_shrinks_an_image() {
    random_image 1M
    mount_image size=64K
    cmp mnt/disk expected
    cmp image expected
}
check size_never_shrinks_an_image

a_size_may_be_written_as() {
    local size
    random_image 64K
    for size; do
        mount_image "cache_size=$size"
        expect "$(counter frames)" = 384
        unmount_image
    done
}
check a_size_may_be_written_as 1572864 1536k 1536KB 1536KiB 1.5M 1.5mib

name_renames_the_file() {
    random_image 64K
    mount_image name=vm.raw
    expect "$(ls -A mnt)" = vm.raw
    expect ! -e mnt/disk
    cmp mnt/vm.raw expected
}
check name_renames_the_file

# Prints the access modes with which the daemon holds the image, as ls shows them.
image_access() {
    find "/proc/$daemon/fd" -lname "$PWD/image" -printf '%M\n' | cut -c2-3 | sort -u
}

ro_opens_the_image_for_reading_only() {
    random_image 1M
    mount_image ro
    expect "$(stat -c %a mnt/disk)" = 400
    expect "$(image_access)" = r-
    has_mount_option ro
    cmp mnt/disk expected
    fails_with 'read-only' write_at mnt/disk 0 /dev/zero count=1
    fails_with 'read-only' truncate -s 0 mnt/disk
    unmount_image
    cmp image expected
}
check ro_opens_the_image_for_reading_only

uid_gid_and_mode_change_the_file() {
    random_image 64K
    mount_image uid=1234,gid=5678,mode=0640
    expect "$(stat -c '%u %g %a' mnt/disk)" = '1234 5678 640'
}
check uid_gid_and_mode_change_the_file

the_usual_mount_options_are_accepted() {
    random_image 64K
    mount_image defaults,rw,relatime,nofail,_netdev,noauto,user,default_permissions
    cmp mnt/disk expected
    unmount_image
    mount_image noatime,nosuid,nodev,noexec
    has_mount_option noatime
    has_mount_option nosuid
    has_mount_option nodev
    has_mount_option noexec
}
check the_usual_mount_options_are_accepted

# The preloaded function makes an earlier libfuse refuse atime, as later ones do.
atime_undoes_noatime_and_does_not_reach_libfuse() {
    cat >strict.c <<'END'
#define _GNU_SOURCE
#include <dlfcn.h>
#include <string.h>
int fuse_opt_add_arg(void *list, const char *text)
{
    int (*next)(void *, const char *) = dlsym(RTLD_NEXT, "fuse_opt_add_arg");
    return strstr(text, ",atime") ? -1 : next(list, text);
}
END
    ${CC:-cc} -shared -fPIC strict.c -o strict.so -ldl
    random_image 64K
    start_daemon mnt env LD_PRELOAD="$PWD/strict.so" \
        ASAN_OPTIONS="${ASAN_OPTIONS:-}:verify_asan_link_order=0" \
        blkcache -f -o noatime,atime image mnt
    has_mount_option relatime
}
check atime_undoes_noatime_and_does_not_reach_libfuse

options_may_repeat_and_follow_the_arguments() {
    random_image 64K
    start_daemon mnt blkcache -o cache_size=1M,policy=lru image -oname=other mnt -o policy=clock -f
    expect "$(counter frames) $(counter policy) $(ls mnt)" = '256 clock other'
}
check options_may_repeat_and_follow_the_arguments

data_survives_with() {
    random_image 1000001
    mount_image "cache_size=128K,$1"
    write_new 777 999000
    cmp mnt/disk expected
    unmount_image
    cmp image expected
}
for options in k=1 k=64 spin=0 spin=1000 dirty_ratio=1 dirty_ratio=100 readahead=1G; do
    check data_survives_with "$options"
done
for engine in "${engines[@]}"; do
    for options in io_depth=1 io_depth=1024 image_io=direct image_io=buffered; do
        check data_survives_with "io_engine=$engine,$options"
    done
done

a_regular_file_as_the_mountpoint_becomes_the_file() {
    random_image 100001
    echo covered >point
    start_daemon point blkcache -f image point
    cmp point expected
    expect "$(stat -c '%s %a' point)" = '100001 600'
    expect "$(counter image_bytes point)" = 100001
    random_file data 100001
    cp data point
    blkcachectl unmount point
    await_exit 0
    cmp image data
    expect "$(<point)" = covered
}
check a_regular_file_as_the_mountpoint_becomes_the_file

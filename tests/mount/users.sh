#!/usr/bin/env bash
# Ordinary users: who may mount, who gets in, and who may control the daemon.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"
require_root
require setpriv fusermount3
mounts_are_private || skip "a mount namespace cannot be made"

user=$(id -u nobody)
group=$(id -g nobody)
as_user=(setpriv --reuid "$user" --regid "$group" --clear-groups)
"${as_user[@]}" test -x "$TEST_SCRATCH" || skip "other users cannot enter TMPDIR"

# The build folder and /dev/fuse may be closed to the user. Only this namespace sees the copies.
public=$TEST_SCRATCH/public
mkdir "$public"
mount -t tmpfs -o dev,exec,mode=755 none "$public"
install "$BLKCACHE_BUILD"/blkcache{,ctl} "$public"
cp -a /dev/fuse "$public/fuse"
chmod 666 "$public/fuse"
mount --bind "$public/fuse" /dev/fuse
PATH=$public:$PATH

mount_as_user() {
    random_image 1M
    random_file data 1M
    chown -R "$user:$group" .
    start_daemon mnt "${as_user[@]}" blkcache -f -o "$LAZY" image mnt
    "${as_user[@]}" cp data mnt/disk
}

# first_lines COUNT COMMAND...: returns only once the command has ended, and has left the mount.
first_lines() {
    { "${@:2}" || true; } | head -n "$1"
}

a_user_mounts_uses_and_unmounts_with() {
    mount_as_user
    expect "$("${as_user[@]}" stat -c '%u %g %a' mnt/disk)" = "$user $group 600"
    "${as_user[@]}" cmp mnt/disk data
    "${as_user[@]}" blkcachectl stats mnt | grep -i hits >/dev/null
    "${as_user[@]}" "$@"
    await_exit 0
    unmounted mnt
    cmp image data
}
check a_user_mounts_uses_and_unmounts_with fusermount3 -u mnt
check a_user_mounts_uses_and_unmounts_with blkcachectl unmount mnt

a_users_background_daemon_unmounts_on_a_signal() {
    chown "$user:$group" . mnt
    "${as_user[@]}" blkcache -o size=1M,pid_file=pid 'odd, "image"' mnt
    adopt pid
    mounted mnt
    kill -TERM "$adopted"
    await exited "$adopted"
    unmounted mnt
}
check a_users_background_daemon_unmounts_on_a_signal

root_controls_a_users_mount() {
    mount_as_user
    expect "$(counter dirty_pages)" = 256
    blkcachectl flush mnt
    cmp image data
    blkcachectl unmount mnt
    await_exit 0
    unmounted mnt
}
check root_controls_a_users_mount

another_user_is_kept_out_with() {
    random_image 64K
    mount_image "$1"
    fails_with 'permission denied' "${as_user[@]}" cat mnt/disk
    fails_with 'permission denied' "${as_user[@]}" dd if=/dev/zero of=mnt/disk count=1
    refused 1 'permission denied|not permitted' "${as_user[@]}" blkcachectl stats mnt
    cmp mnt/disk expected
}
check another_user_is_kept_out_with mode=0666
check another_user_is_kept_out_with allow_other

another_user_may_read_but_not_write_with() {
    random_image 64K
    mount_image "allow_other,$1"
    "${as_user[@]}" cmp mnt/disk expected
    "${as_user[@]}" blkcachectl stats mnt | grep -i hits >/dev/null
    fails_with 'permission denied' "${as_user[@]}" dd if=/dev/zero of=mnt/disk count=1
}
check another_user_may_read_but_not_write_with mode=0644
check another_user_may_read_but_not_write_with "gid=$group,mode=0640"

another_user_may_write_but_not_control_with() {
    local denied='permission denied|not permitted|only'
    random_image 64K
    mount_image "allow_other,$LAZY,$1"
    "${as_user[@]}" dd if=/dev/zero of=mnt/disk bs=4K count=1 status=none
    refused 1 "$denied" "${as_user[@]}" blkcachectl flush mnt
    refused 1 "$denied" "${as_user[@]}" blkcachectl unmount mnt
    refused 1 "$denied" "${as_user[@]}" blkcachectl unmount --force mnt
    expect "$(counter dirty_pages)" = 1
}
check another_user_may_write_but_not_control_with mode=0666
check another_user_may_write_but_not_control_with "uid=$user"

a_reader_may_watch_but_not_change_anything() {
    local denied='only root and the user who mounted it'
    random_image 64K
    mount_image "allow_other,readahead=0,mode=$1"
    reads_right 0 "$PAGE"
    if [[ $1 != 0600 ]]; then
        "${as_user[@]}" blkcachectl stats --prometheus mnt | grep 'misses_total.* 1$' >/dev/null
        expect "$(first_lines 4 "${as_user[@]}" blkcachectl stats --interval 0.01 mnt | wc -l)" = 4
    fi
    refused 1 "$denied" "${as_user[@]}" blkcachectl stats --reset mnt
    refused 1 "$denied" "${as_user[@]}" blkcachectl set mnt k=3
    refused 1 "$denied" "${as_user[@]}" blkcachectl warm mnt
    refused 1 "$denied" "${as_user[@]}" blkcachectl pin mnt
    refused 1 "$denied" "${as_user[@]}" blkcachectl unpin mnt
    refused 1 "$denied" "${as_user[@]}" blkcachectl grow mnt 1M
    expect "$(counter misses) $(counter k) $(counter resident_pages)" = '1 2 1'
}
check a_reader_may_watch_but_not_change_anything 0666
check a_reader_may_watch_but_not_change_anything 0600

a_users_mount_is_retuned_warmed_and_reset_by() {
    local as=()
    [[ $1 == root ]] || as=("${as_user[@]}")
    mount_as_user
    "${as[@]}" blkcachectl set mnt cache_size=64K
    "${as[@]}" blkcachectl set mnt cache_size=1M
    "${as[@]}" blkcachectl warm mnt
    "${as[@]}" blkcachectl pin mnt 0 4K
    "${as[@]}" blkcachectl grow mnt 8M
    "${as[@]}" blkcachectl stats --reset mnt >/dev/null
    expect "$(counter resident_pages) $(counter evictions)" = '256 0'
}
check a_users_mount_is_retuned_warmed_and_reset_by user
check a_users_mount_is_retuned_warmed_and_reset_by root

root_keeps_watching_a_mount_that_its_user_cannot_reach() {
    mount_as_user
    chown root .
    chmod 700 .
    expect "$(first_lines 5 blkcachectl stats --interval 0.01 mnt | wc -l)" = 5
}
check root_keeps_watching_a_mount_that_its_user_cannot_reach

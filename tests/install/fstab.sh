#!/usr/bin/env bash
# Lines of type fuse.blkcache in /etc/fstab, through mount(8).

# shellcheck source=tests/install/system.sh
source "$(dirname "$0")/system.sh"

# fstab_line SOURCE MOUNTPOINT OPTIONS: makes that the whole of fstab.
fstab_line() {
    echo "${1// /\\040} ${2// /\\040} fuse.blkcache ${3// /\\040},$LAZY,pid_file=$PWD/pid 0 0" \
        >/etc/fstab
}

# round_trip MOUNTPOINT IMAGE [COMMAND-PREFIX]...: what is written is on IMAGE once umount returns.
round_trip() {
    adopt pid
    make_dirty "$1/disk" "${@:3}"
    "${@:3}" umount -v "$1" 2>said
    grep -q 'daemon has exited' said
    exited "$adopted"
    holds_data "$2"
    unmounted "$1"
}

a_line_works_with() {
    random_image 1M
    fstab_line "$PWD/image" "$PWD/mnt" "$1,cache_size=2M"
    mount "$PWD/mnt"
    expect "$(counter cache_bytes)" = $((2 * MIB))
    round_trip "$PWD/mnt" image
}
check a_line_works_with defaults
check a_line_works_with noauto,nofail,noatime,nodev,nosuid,noexec,allow_other,comment=text
check a_line_works_with users,relatime,lazytime,x-systemd.automount,x-systemd.mount-timeout=5min

options_for_other_programs_stay_in_the_mount_table() {
    random_image 1M
    fstab_line "$PWD/image" "$PWD/mnt" _netdev,x-systemd.requires=network.target
    mount "$PWD/mnt"
    findmnt --mtab --mountpoint mnt --options _netdev,x-systemd.requires >/dev/null
    round_trip "$PWD/mnt" image
    has_no_utab_line
}
check options_for_other_programs_stay_in_the_mount_table

paths_hold_blanks_and_quotes() {
    local image="$PWD/an 'image', \$x" place="$PWD/a \"mount\" point"
    fstab_line "$image" "$place" "size=1M,X-mount.mkdir,log_file=$PWD/the log"
    mount --all
    mount --all
    expect "$(grep -c ': mounted ' 'the log')" = 1
    round_trip "$place" "$image"
}
check paths_hold_blanks_and_quotes

a_line_is_read_only() {
    random_image 1M
    fstab_line "$PWD/image" "$PWD/mnt" ro
    mount "$PWD/mnt"
    adopt pid
    cmp mnt/disk expected
    fails_with 'read-only' dd if=/dev/zero of=mnt/disk count=1
    umount "$PWD/mnt"
    exited "$adopted"
}
check a_line_is_read_only

a_user_mounts_a_line() {
    random_image 1M
    chown -R "$user:$group" .
    fstab_line "$PWD/image" "$PWD/mnt" noauto,user
    "${as_user[@]}" mount "$PWD/mnt"
    round_trip "$PWD/mnt" image "${as_user[@]}"
}
check a_user_mounts_a_line

root_mounts_a_line_as_a_user() {
    random_image 1M
    chown -R "$user:$group" .
    fstab_line "$PWD/image" "$PWD/mnt" setuid=nobody,nosuid,nodev
    mount "$PWD/mnt"
    adopt pid
    make_dirty mnt/disk "${as_user[@]}"
    umount mnt
    exited "$adopted"
    holds_data image
}
check root_mounts_a_line_as_a_user

a_user_who_may_unmount_but_not_flush_is_told() {
    random_image 1M
    fstab_line "$PWD/image" "$PWD/mnt" users
    mount "$PWD/mnt"
    adopt pid
    make_dirty mnt/disk
    "${as_user[@]}" umount "$PWD/mnt" 2>said
    grep -q 'may still be writing' said
    await exited "$adopted"
    holds_data image
}
check a_user_who_may_unmount_but_not_flush_is_told

remount_changes_what_set_can() {
    random_image 1M
    fstab_line "$PWD/image" "$PWD/mnt" cache_size=2M,io_depth=8,noatime
    mount "$PWD/mnt"
    [[ $1 == listed ]] || : >/etc/fstab
    mount -o remount,cache_size=4M,policy=lru "$PWD/mnt"
    expect "$(counter cache_bytes) $(counter policy)" = "$((4 * MIB)) lru"
    for option in io_depth=9 ro noexec; do
        fails_with "${option%=*} cannot change" mount -o "remount,cache_size=8M,$option" "$PWD/mnt"
    done
    expect "$(counter cache_bytes)" = $((4 * MIB))
    round_trip "$PWD/mnt" image
}
check remount_changes_what_set_can listed
check remount_changes_what_set_can unlisted

a_wrong_line_says_why() {
    fstab_line "$PWD/image" "$PWD/mnt" defaults
    refused 1 'image: .*No such file' mount "$PWD/mnt"
    fstab_line "$PWD/image" "$PWD/mnt" size=1M,cache_sise=1M
    fails_with 'unknown option "cache_sise' mount "$PWD/mnt"
    unmounted mnt
}
check a_wrong_line_says_why

the_source_is_an_nbd_uri() {
    require nbdkit
    random_file backing 1M
    spawn nbdkit --foreground --unix socket --pidfile server.pid file backing
    disown
    await test -s server.pid
    # The mount table shows less than this URI, so mount does not see that it is mounted.
    fstab_line "nbd+unix:///?socket=$PWD/socket&tls-verify-peer=false" "$PWD/mnt" _netdev,nofail
    mount --all
    mount --all
    round_trip "$PWD/mnt" backing
}
if grep -q '^#define HAVE_LIBNBD' "$BLKCACHE_BUILD/config.h"; then
    check the_source_is_an_nbd_uri
fi

the_source_is_a_qcow2_file() {
    require qemu-img qemu-nbd
    qemu-img create -q -f qcow2 image 1M
    fstab_line "$PWD/image" "$PWD/mnt" format=qcow2
    mount --all
    adopt pid
    make_dirty mnt/disk
    umount mnt
    qemu-img convert image raw # which a server that is still there would keep out
    holds_data raw
}
if grep -q '^#define HAVE_LIBNBD' "$BLKCACHE_BUILD/config.h"; then
    check the_source_is_a_qcow2_file
fi

# The mount table hides the query, so the second mount asks the daemon.
the_source_is_a_url() {
    random_object 1M
    start_web web
    fstab_line "$url?id=a%20b&x='1'" "$PWD/mnt" ro,_netdev,nofail
    mount --all
    mount --all
    adopt pid
    cmp mnt/disk expected
    expect "$(requests_to web "id=a%20b&x=")" = "$(requests_to web)"
    refused 1 'differs in a part of its name' blkcache -o ro "$url?id=other" mnt
    umount mnt
    exited "$adopted"
}

the_source_is_on_s3() {
    start_s3
    random_object 1M 'www/bucket/a key'
    fstab_line 's3://bucket/a key' "$PWD/mnt" ro,_netdev
    mount "$PWD/mnt"
    adopt pid
    cmp mnt/disk expected
    umount mnt
}
if grep -q '^#define HAVE_LIBCURL' "$BLKCACHE_BUILD/config.h"; then
    # shellcheck source=tests/http/support/servers.sh
    source "$(dirname "$0")/../http/support/servers.sh"
    check the_source_is_a_url
    check the_source_is_on_s3
fi

#!/bin/bash
# Runs in the emulated machine of check-shutdown.sh: guest.sh power-off|crash SET-UP...
#
# Set-up NAME has its cache on /mnt/NAME, and its filesystem, if any, on /srv/NAME. Each verdict is
# a line of /verdicts.
set -uo pipefail

eventually() {
    local deadline=$((SECONDS + 180))
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.5
    done
}

mounted() {
    findmnt --mountpoint "$1" >/dev/null
}

unmounted() {
    ! mounted "$1"
}

fails() {
    ! "$@" 2>/dev/null
}

# verdict TEXT COMMAND...
verdict() {
    if "${@:2}"; then
        echo "ok - $event: $name: $1"
    else
        echo "not ok - $event: $name: $1"
    fi >>/verdicts
}

# from_a_login [COMMAND-PREFIX]...: in a scope, as logind puts a session in one.
from_a_login() {
    local format=raw
    [[ $name != *qcow ]] || format=qcow2
    systemd-run --quiet --scope --unit "session-$name" --property SendSIGHUP=yes "$@" \
        blkcache -o "allow_other,format=$format,pid_file=/tmp/blkcache-$name.pid" \
        "/images/$name" "/mnt/$name"
}

mount_mapped() {
    local loop
    loop=$(losetup --find --show "/mnt/$name/disk") &&
        dmsetup --noudevsync create "$name" --table "0 $(blockdev --getsz "$loop") linear $loop 0" &&
        mount -o errors=remount-ro /dev/dm-0 "/srv/$name"
}

start() {
    case $name in
    login | loginqcow) from_a_login ;;
    user) from_a_login setpriv --reuid nobody --regid nogroup --clear-groups ;;
    # The boot mounts these. Starting one again would wait for udev, which this machine lacks.
    unit | device | server | qcow | command) eventually mounted "/srv/$name" ;;
    hand | mapped | url) systemctl start "blkcache@$name" ;;
    fstab*) systemctl start "/mnt/$name" ;;
    esac || return
    case $name in
    login* | user | hand | fstab | fstabqcow)
        mount -o loop,errors=remount-ro "/mnt/$name/disk" "/srv/$name"
        ;;
    mapped) mount_mapped ;;
    esac
}

# Nothing is synced, and nothing is written back by itself before the end.
write_letter() {
    if [[ $name == fstabserver ]]; then
        dd if=/letter of="/mnt/$name/disk" bs=1M conv=notrunc status=none
    else
        mounted "/srv/$name" && cp /letter "/srv/$name/letter"
    fi
}

crash() {
    local pid
    sync --file-system "/srv/$name"
    sync "/mnt/$name/disk"
    pid=$(cat {/run,/tmp}"/blkcache-$name.pid" 2>/dev/null)
    kill -KILL "$pid" && eventually fails stat --file-system "/mnt/$name/disk" >/dev/null
}

recover() {
    case $name in
    unit | device | server | qcow | command)
        verdict "the filesystem is unmounted" eventually unmounted "/srv/$name"
        verdict "the dead mount is cleared" eventually unmounted "/mnt/$name"
        systemctl start "/srv/$name"
        verdict "both start again" cmp /letter "/srv/$name/letter"
        ;;
    url)
        verdict "the dead mount is cleared" eventually unmounted "/mnt/$name"
        systemctl start "blkcache@$name"
        verdict "it starts again" cmp /letter "/mnt/$name/disk"
        ;;
    fstabserver | fstaburl)
        verdict "umount clears the dead mount" umount "/mnt/$name"
        ;;
    *)
        verdict "a later sync fails" fails dd if=/letter of="/srv/$name/late" conv=fsync
        verdict "the filesystem can be unmounted" umount "/srv/$name"
        ;;
    esac
}

has_begun() {
    [[ $(systemctl is-active "$1") != inactive ]]
}

# The second disk gets its name late, as from udev, and only once its unit is under way or has failed.
name_the_device() {
    eventually has_begun blkcache@device
    sleep 5
    ln -s vdb /dev/late
}

event=$1
shift
chmod 666 /dev/fuse
chown nobody /images/user /mnt/user
echo 0 >/proc/sys/vm/dirty_writeback_centisecs
for name; do
    [[ $name != device ]] || name_the_device &
    verdict "it starts" start
done
for name; do
    if [[ $name == *url ]]; then
        verdict "it can be read" cmp /letter "/mnt/$name/disk"
    else
        verdict "it takes a write" write_letter
    fi
    if [[ $event == crash ]]; then
        verdict "the daemon is killed" crash
        recover
    fi
done
systemctl --no-block poweroff

#!/bin/bash
# Runs in the emulated machine of check-shutdown.sh: guest.sh power-off|crash SET-UP...
#
# Set-up NAME has its cache on /mnt/NAME, and its filesystem, if any, on /srv/NAME. Each verdict is
# a line of /verdicts.
set -uo pipefail

within_a_minute() {
    local deadline=$((SECONDS + 60))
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
    systemd-run --quiet --scope --unit "session-$name" --property SendSIGHUP=yes "$@" \
        blkcache -o "allow_other,pid_file=/tmp/blkcache-$name.pid" "/images/$name" "/mnt/$name"
}

start() {
    case $name in
    login) from_a_login ;;
    user) from_a_login setpriv --reuid nobody --regid nogroup --clear-groups ;;
    unit | device | server) systemctl start "/srv/$name" ;;
    hand) systemctl start "blkcache@$name" ;;
    fstab | fstabserver) systemctl start "/mnt/$name" ;;
    esac || return
    case $name in
    login | user | hand | fstab) mount -o loop,errors=remount-ro "/mnt/$name/disk" "/srv/$name" ;;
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
    kill -KILL "$pid" && within_a_minute fails stat --file-system "/mnt/$name/disk" >/dev/null
}

recover() {
    case $name in
    unit | device | server)
        verdict "the filesystem is unmounted" within_a_minute unmounted "/srv/$name"
        verdict "the dead mount is cleared" within_a_minute unmounted "/mnt/$name"
        systemctl start "/srv/$name"
        verdict "both start again" cmp /letter "/srv/$name/letter"
        ;;
    fstabserver)
        verdict "umount clears the dead mount" umount "/mnt/$name"
        ;;
    *)
        verdict "a later sync fails" fails dd if=/letter of="/srv/$name/late" conv=fsync
        verdict "the filesystem can be unmounted" umount "/srv/$name"
        ;;
    esac
}

# The second disk gets its name late, as from udev, and only once its unit is under way or has failed.
name_the_device() {
    within_a_minute fails test "$(systemctl is-active blkcache@device)" = inactive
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
    verdict "it takes a write" write_letter
    if [[ $event == crash ]]; then
        verdict "the daemon is killed" crash
        recover
    fi
done
systemctl --no-block poweroff

#!/usr/bin/env bash
# Boots an emulated machine with systemd, and takes each way of setting a cache up through a
# power-off and through a crash of its daemon.
#
#   contrib/check-shutdown.sh [power-off|crash]...     (default: both)
#
# It needs Debian on x86-64, whose kernel it downloads. The machine has no network, and sees the
# host's /usr read-only. Its disks and its console's log are left in build/shutdown.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
source_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
work=$source_dir/build/shutdown

readonly BOOT_SECONDS=900
readonly URL='http://127.0.0.1:8080/a%20letter?key=value'
readonly LAZY=flush_on_close=no,dirty_expire=0
declare -A set_ups=(
    [unit]="the unit, and the documented fstab line for the filesystem"
    [device]="the same on a block device that appears late"
    [server]="the same on a local NBD server"
    [hand]="the unit, and a filesystem mounted by hand"
    [mapped]="the same through device-mapper"
    [fstab]="an fstab line, and a filesystem mounted by hand"
    [fstabserver]="an fstab line on a local NBD server, and no filesystem"
    [qcow]="the unit on a qcow2 file, and the documented fstab line for the filesystem"
    [fstabqcow]="an fstab line on a qcow2 file, and a filesystem mounted by hand"
    [command]="the unit with a server's command, and the documented fstab line for the filesystem"
    [loginqcow]="a qcow2 file from root's login, and a filesystem mounted by hand"
    [url]="the unit on a URL, with a cache file"
    [fstaburl]="an fstab line on a URL"
    [login]="a mount from root's login, and a filesystem mounted by hand"
    [user]="the same from an ordinary user's login"
)
mapfile -t names < <(printf '%s\n' "${!set_ups[@]}" | sort)

die() {
    echo "check-shutdown.sh: $*" >&2
    exit 1
}

make_initramfs() {
    local module
    rm -rf initramfs
    mkdir -p initramfs/{bin,dev,modules,root}
    cp "$(find packages/ -name busybox -type f -executable -print -quit)" initramfs/bin
    install "$source_dir/contrib/shutdown/init.sh" initramfs/init
    modprobe --dirname packages --set-version "$(ls packages/lib/modules)" --show-depends --all \
        virtio_pci virtio_blk 9pnet_virtio 9p crc32c_generic ext4 fuse loop dm_mod |
        sed -n 's/^insmod \(.*[^ ]\) *$/\1/p' | while read -r module; do
        [[ ! -e initramfs/modules/${module##*/} ]] || continue
        cp "$module" initramfs/modules
        echo "/modules/${module##*/}" >>initramfs/modules/order
    done
    (cd initramfs && find . | cpio --quiet --create --format=newc --owner=0:0) >initramfs.cpio
}

make_system() {
    local program
    rm -rf root
    mkdir -p root/{dev,proc,run,sys,tmp,usr,var,sbin,images,etc/blkcache,etc/systemd/system}
    ln -s usr/bin usr/lib usr/lib64 root
    make -s -C build install DESTDIR="$work/root/installed" &>install.log || die "$(<install.log)"
    for program in /usr/sbin/* /usr/local/sbin/umount.fuse.blkcache; do
        ln -sf "$program" root/sbin
    done
    chmod 1777 root/tmp
    cp /etc/{os-release,ld.so.cache} root/etc
    printf '%s\n' root:x:0:0::/:/bin/sh nobody:x:65534:65534::/:/bin/false >root/etc/passwd
    printf '%s\n' root:x:0: nogroup:x:65534: >root/etc/group
    echo user_allow_other >root/etc/fuse.conf
    systemd-id128 new >root/etc/machine-id
    install "$source_dir/contrib/shutdown/guest.sh" root
    cp letter root
}

# unit NAME LINE...
unit() {
    install -D -m 644 <(printf '%s\n' "${@:2}") "root/etc/systemd/system/$1"
}

# use_unit NAME IMAGE [OPTIONS]
use_unit() {
    printf '%s\n' "IMAGE=$2" "MOUNTPOINT=/mnt/$1" "OPTIONS=$LAZY${3:+,$3}" \
        >"root/etc/blkcache/$1.conf"
}

configure_set_ups() {
    local name line
    for name in "${names[@]}"; do
        mkdir -p root/{mnt,srv}/"$name"
        [[ $name != *url ]] || continue
        truncate -s 16M "root/images/$name"
        [[ $name != fstabserver ]] || continue
        mkfs.ext4 -q -E lazy_itable_init=0 "root/images/$name"
        tune2fs -E mount_opts=commit=3000 "root/images/$name" >/dev/null
        if [[ $name == *qcow ]]; then
            qemu-img convert -O qcow2 "root/images/$name" converted
            mv converted "root/images/$name"
        fi
    done
    mv root/images/device device.img

    use_unit unit /images/unit
    use_unit hand /images/hand
    use_unit mapped /images/mapped
    use_unit device /dev/late
    use_unit qcow /images/qcow format=qcow2
    use_unit command ''
    line=$(sed -n 's/\\-/-/g; /^ExecStart=blkcache/p' "$source_dir/man/blkcache@.service.8")
    unit blkcache@command.service.d/command.conf '[Service]' ExecStart= \
        "${line/ssh host=storage \/srv\/disk.img/file /images/command}"
    use_unit server 'nbd+unix:///?socket=/run/server.socket'
    install -D letter 'root/www/a letter'
    cp initramfs/bin/busybox root
    unit web.service '[Service]' Type=forking 'ExecStart=/busybox httpd -p 127.0.0.1:8080 -h /www'
    use_unit url "$URL" ro,cache_file=/images/url.cache,cache_file_size=64M
    unit blkcache@url.service.d/web.conf '[Unit]' {Wants,After}=web.service
    unit nbd@.service '[Service]' Type=forking \
        'ExecStart=nbdkit --unix /run/%i.socket file /images/%i'
    unit blkcache@server.service.d/server.conf '[Unit]' {Wants,After}=nbd@server.service

    line=$(grep 'x-systemd.requires=blkcache@' "$source_dir/docs/installing.md")
    {
        for name in unit device server qcow command; do
            echo "${line//vm/$name}"
        done
        echo "/images/fstab /mnt/fstab fuse.blkcache $LAZY,pid_file=/run/blkcache-fstab.pid"
        echo "/images/fstabqcow /mnt/fstabqcow fuse.blkcache" \
            "$LAZY,format=qcow2,pid_file=/run/blkcache-fstabqcow.pid"
        echo "$URL /mnt/fstaburl fuse.blkcache" \
            ro,pid_file=/run/blkcache-fstaburl.pid,_netdev,x-systemd.requires=web.service
        echo "nbd+unix:///?socket=/run/fstabserver.socket /mnt/fstabserver fuse.blkcache" \
            "$LAZY,pid_file=/run/blkcache-fstabserver.pid,_netdev,x-systemd.requires=nbd@fstabserver.service"
    } >root/etc/fstab
}

# boot EVENT
boot() {
    unit check.service '[Unit]' Wants=remote-fs.target FailureAction=poweroff '[Service]' \
        "ExecStart=/guest.sh $1 ${names[*]}"
    rm -f root.img
    mkfs.ext4 -q -d root root.img 512M >/dev/null
    timeout "$BOOT_SECONDS" qemu-system-x86_64 -accel tcg -nic none -m 1G -nodefaults -no-reboot \
        -display none -serial "file:$1.log" -kernel packages/boot/vmlinuz-* -initrd initramfs.cpio \
        -drive file=root.img,format=raw,if=virtio,cache=unsafe \
        -drive file=device.img,format=raw,if=virtio,cache=unsafe \
        -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap \
        -append "console=ttyS0 quiet panic=-1 systemd.unit=check.service systemd.show_status=0
                 systemd.journald.forward_to_console=1 systemd.default_timeout_start_sec=300" ||
        die "the machine did not power off; see $work/$1.log"
}

# read_file FILESYSTEM PATH: as the next boot would find it.
read_file() {
    e2fsck -fy "$1" &>fsck.log || (($? == 1)) || return
    debugfs -R "cat $2" "$1" 2>/dev/null
}

has_letter() {
    if [[ $1 == device ]]; then
        cp device.img image
    else
        read_file root.img "/images/$1" >image
    fi
    if [[ $1 == *qcow ]]; then
        qemu-img convert -f qcow2 image converted && mv converted image || return
    fi
    if [[ $1 == fstabserver ]]; then
        cmp -s -n "$(stat -c %s letter)" image letter
    else
        read_file image letter | cmp -s - letter
    fi
}

judge() {
    local name
    read_file root.img /verdicts | grep . || echo "not ok - $1: the machine ran no check"
    for name in "${names[@]}"; do
        [[ $name != *url ]] || continue
        has_letter "$name" || printf 'not '
        echo "ok - $1: $name: the data is on the image (${set_ups[$name]})"
    done
}

(($# > 0)) || set -- power-off crash
for event; do
    [[ $event == power-off || $event == crash ]] || {
        echo "usage: contrib/check-shutdown.sh [power-off|crash]..." >&2
        exit 2
    }
done
[[ $(uname -m) == x86_64 && -L /lib ]] || die "this needs x86-64, and a merged /usr"
"$source_dir/contrib/bootstrap.sh" shutdown
"$source_dir/contrib/build.sh" "$work/build" --with-libnbd --with-libcurl
cd "$work"
"$source_dir/contrib/shutdown/fetch-kernel.sh" ../kernel
ln -sfn ../kernel packages
make_initramfs
head -c 300000 /dev/urandom >letter
for event; do
    make_system
    configure_set_ups
    boot "$event"
    judge "$event"
done | tee verdicts
! grep -q '^not ok' verdicts || die "some checks failed; the consoles' logs are in $work"
echo "All checks passed."

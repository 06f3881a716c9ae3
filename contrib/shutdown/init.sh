#!/bin/busybox sh
# shellcheck shell=dash
# The emulated machine's initramfs: its root is the first disk, and its /usr is the host's.
set -e
/bin/busybox --install -s /bin
mount -t devtmpfs none /dev
while read -r module; do
    insmod "$module" || : # some are for other processors
done </modules/order
mount -t ext4 /dev/vda /root
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 usr /root/usr
mount -o bind /root/installed/usr/local /root/usr/local
mount -o move /dev /root/dev
exec switch_root /root /usr/lib/systemd/systemd

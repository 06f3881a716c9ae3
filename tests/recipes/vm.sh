#!/usr/bin/env bash
# The recipe for a virtual machine: its firmware loads Debian's kernel from a disk on a web server.

# shellcheck source=tests/recipes/recipes.sh
source "$(dirname "$0")/recipes.sh"
require qemu-system-x86_64 qemu-img mkfs.fat mcopy syslinux cpio modprobe

packages=${BLKCACHE_KERNEL:?must name the folder of contrib/shutdown/fetch-kernel.sh}
readonly DISK_MIB=512 COUNTER_MIB=400

# The guest counts its boots in a sector of its disk.
make_disk() {
    local module
    mkdir -p www initramfs/{bin,dev}
    cp "$(find "$packages" -name busybox -type f -executable -print -quit)" initramfs/bin
    {
        printf '%s\n' '#!/bin/busybox sh' '/bin/busybox --install -s /bin' 'mount -t devtmpfs none /dev'
        modprobe --dirname "$packages" --set-version "$(ls "$packages/lib/modules")" \
            --show-depends --all virtio_pci virtio_blk | awk '!seen[$2]++ { print $2 }' |
            while read -r module; do
                cp "$module" initramfs
                echo "insmod /${module##*/}"
            done
        cat <<END
boots=\$(dd if=/dev/vda bs=1M skip=$COUNTER_MIB count=1 | tr -d '\\0')
echo \$((boots + 1)) | dd of=/dev/vda bs=1M seek=$COUNTER_MIB conv=fsync
echo "this is boot \$((boots + 1))."
poweroff -f
END
    } >initramfs/init
    chmod +x initramfs/init
    (cd initramfs && find . | cpio --quiet --create --format=newc --owner=0:0) >initrd
    echo 'default linux initrd=initrd console=ttyS0 quiet panic=-1' >syslinux.cfg
    cp "$packages"/boot/vmlinuz-* linux
    mkfs.fat -C www/debian.raw $((64 * KIB)) >/dev/null
    mcopy -i www/debian.raw linux initrd syslinux.cfg ::
    syslinux --install www/debian.raw
    truncate -s "${DISK_MIB}M" www/debian.raw
}

# boot LINES: leaves the number of pages that it took from the server in $fetched.
boot() {
    follow 'A virtual machine that boots from a URL' "$1" 4G 256M \
        https://example.org "-o ca_file=web.crt $web_origin" \
        'qemu-system-x86_64 -accel kvm' \
        'timeout 120 qemu-system-x86_64 -nic none -display none -no-reboot -serial file:console' \
        >/dev/null
    fetched=$(counter pages_read)
    echo "# $(grep -ao 'this is boot.*\.' console) It fetched $((fetched * PAGE / KIB)) KiB of $DISK_MIB MiB."
    blkcachectl unmount mnt
}

it_boots_twice_and_keeps_its_writes() {
    local cold
    make_disk
    cp www/debian.raw before
    serve_https
    boot 1,3
    grep -q 'this is boot 1\.' console
    cold=$fetched
    expect "$cold" -lt $((DISK_MIB * MIB / PAGE / 8))
    boot '1p;3'
    grep -q 'this is boot 2\.' console
    expect "$fetched" -lt $((cold / 4))
    cmp www/debian.raw before
}
check it_boots_twice_and_keeps_its_writes

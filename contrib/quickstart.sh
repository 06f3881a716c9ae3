#!/usr/bin/env bash
# Builds blkcache, and shows it at work on a scratch image that is removed afterwards.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
contrib/bootstrap.sh quickstart
echo "Building in build/release"
contrib/build.sh build/release
PATH=$PWD/build/release:$PATH

scratch=$(mktemp -d)
clean_up() {
    cd /
    [[ ! -e $scratch/mnt/disk ]] || blkcachectl unmount --force "$scratch/mnt"
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
cd "$scratch"
mkdir mnt

show() {
    printf '\n$ %s\n' "$*"
    "$@"
}

show blkcache -o size=256M,cache_size=64M disk.img mnt
head -c 32M /dev/urandom >data
show dd if=data of=mnt/disk bs=1M conv=fsync
show fio --name=verify --filename=mnt/disk --offset=128M --size=128M --direct=1 \
    --ioengine=libaio --iodepth=16 --rw=randwrite --bs=16k --verify=crc32c --output=fio.log
grep -E 'err=|IOPS=' fio.log
show blkcachectl stats mnt
show blkcachectl unmount mnt
show cmp -n 32M data disk.img
printf '\nThe image has the data. The programs are in build/release; the manual: man -l man/blkcache.1\n'

#!/usr/bin/env bash
# Puts Debian's kernel, its modules and a static busybox in a folder, unless that is there already.
#
#   contrib/shutdown/fetch-kernel.sh FOLDER
#
# They are only unpacked: installing a kernel would change how the host boots.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

folder=$(realpath -m -- "${1:?usage: contrib/shutdown/fetch-kernel.sh FOLDER}")
[[ ! -d $folder ]] || exit 0
kernel=$(apt-cache depends linux-image-amd64 | sed -n 's/.*Depends: \(linux-image-.*\)/\1/p')
if [[ -z $kernel ]]; then
    echo "fetch-kernel.sh: apt knows no linux-image-amd64; run apt-get update" >&2
    exit 1
fi
rm -rf "$folder.new"
mkdir -p "$folder.new"
cd "$folder.new"
apt-get download -qq "$kernel" busybox-static
for package in *.deb; do
    dpkg-deb --extract "$package" tree
done
[[ -e tree/lib ]] || ln -s usr/lib tree/lib
depmod --basedir tree "$(ls tree/lib/modules)"
mv tree "$folder"
rm -r "$folder.new"

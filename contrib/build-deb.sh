#!/usr/bin/env bash
# Builds the Debian packages blkcache, libblkcache0 and libblkcache-dev into DIR.
#
#   contrib/build-deb.sh DIR
#
# It works on a copy of the source, which may be a git checkout or an unpacked tarball.
# DEB_BUILD_OPTIONS is honoured. "contrib/bootstrap.sh package" installs what it needs.
set -euo pipefail

if [[ $# != 1 || -z $1 || $1 == -* ]]; then
    echo "usage: contrib/build-deb.sh DIR" >&2
    exit 2
fi

die() {
    echo "build-deb.sh: $*" >&2
    exit 1
}

source_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
output=$(realpath -m -- "$1")
command -v dpkg-buildpackage >/dev/null ||
    die "dpkg-buildpackage is missing; run contrib/bootstrap.sh package"
cd "$source_dir"
missing=$(dpkg-checkbuilddeps contrib/debian/control 2>&1) ||
    die "${missing#*error: }; run contrib/bootstrap.sh package"
version=$(sed -n 's/^AC_INIT(\[blkcache\], \[\([^]]*\)\].*/\1/p' configure.ac)
[[ $(dpkg-parsechangelog -l contrib/debian/changelog -S Version) == "$version" ]] ||
    die "contrib/debian/changelog does not start with version $version; add an entry for it"
mkdir -p -- "$output" 2>/dev/null || true
[[ -d $output && -w $output ]] || die "$1: cannot write there; name a folder that you may write to"

work=$(mktemp -d --tmpdir blkcache-deb.XXXXXX)
trap 'rm -rf "$work"' EXIT
umask 022
mkdir "$work/blkcache"

# The source alone: not what an earlier build left in the tree, nor the folders that hold builds.
tar --create --exclude={'*.o','*.lo','*.la',.libs,.deps,.dirstamp,'*.log','*.trs'} \
    LICENSE README.md Makefile.am configure.ac contrib docs include man src tests |
    tar --extract --no-same-owner --directory "$work/blkcache"
cd "$work/blkcache"
chmod -R u+w .
cp -R contrib/debian debian

if ! dpkg-buildpackage --build=binary --no-sign >"$work/log" 2>&1; then
    tail -n 60 "$work/log" >&2
    die "the build failed; the end of its log is above"
fi
for file in "$work"/*.{deb,buildinfo,changes}; do
    cp -- "$file" "$output"
    [[ $file != *.deb ]] || echo "$output/${file##*/}"
done

#!/usr/bin/env bash
# Puts promtool, which the tests check the metrics with, in build/tools, unless it is on the PATH.
#
# Debian 12 has it only in the package of the Prometheus server, and installing that would start
# the server and enable it at boot. So the package is downloaded, and this one file taken out.
set -euo pipefail

tools=$(dirname "${BASH_SOURCE[0]}")/../build/tools
! PATH=$PATH:$tools command -v promtool >/dev/null || exit 0

echo "Unpacking promtool into build/tools"
mkdir -p "$tools"
tools=$(realpath "$tools")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# Later releases have it in a package of its own.
download() {
    apt-get download -qq promtool 2>/dev/null || apt-get download -qq prometheus
}

if ! download 2>/dev/null; then
    if ((EUID == 0)); then
        apt-get update -qq
    else
        sudo apt-get update -qq
    fi
    download
fi
dpkg-deb --fsys-tarfile ./*.deb | tar -x ./usr/bin/promtool
install usr/bin/promtool "$tools/promtool.new"
mv "$tools/promtool.new" "$tools/promtool"

#!/usr/bin/env bash
# Puts programs that the tests need in build/tools, unless they are on the PATH or in /usr/sbin.
#
#   contrib/fetch-tools.sh [nginx|promtool|sshd]...     (default: all)
#
# Debian has each in the package of a server, and installing that would start the server and enable
# it at boot. So the package is downloaded, and the program taken out.
set -euo pipefail
shopt -s nullglob

# The first of these that the release has.
declare -A packages=([nginx]=nginx [promtool]='promtool prometheus' [sshd]=openssh-server)

tools=$(realpath -m "$(dirname "${BASH_SOURCE[0]}")/../build/tools")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

download() {
    local package
    for package in ${packages[$1]}; do
        ! apt-get download -qq "$package" || return 0
    done
    return 1
}

unpack() {
    local file
    echo "Unpacking $1 into build/tools"
    mkdir -p "$tools" "$work/$1"
    cd "$work/$1"
    if ! download "$1" 2>/dev/null; then
        if ((EUID == 0)); then
            apt-get update -qq
        else
            sudo apt-get update -qq
        fi
        download "$1"
    fi
    dpkg-deb --extract ./*.deb .
    # Later releases of sshd have helpers. The program comes last, since it stands for them all.
    for file in usr/lib/openssh/sshd-* usr/*bin/"$1"; do
        install "$file" "$tools/new.$$"
        mv "$tools/new.$$" "$tools/${file##*/}"
    done
}

(($# > 0)) || set -- "${!packages[@]}"
for program; do
    if [[ -z ${packages[$program]:-} ]]; then
        echo "fetch-tools.sh: unknown program '$program'; use one of: ${!packages[*]}" >&2
        exit 2
    fi
    PATH=$PATH:/usr/sbin:$tools command -v "$program" >/dev/null || unpack "$program"
done

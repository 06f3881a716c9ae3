# shellcheck shell=bash
# What the scripts for servers that run as children start with, in place of nbd.sh.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "${BASH_SOURCE[0]}")/../mount/support/nbd.sh"
require qemu-img qemu-nbd pgrep

# The daemon's arguments that name the image.
image=('[' nbdkit file backing ']')
child=
# shellcheck disable=SC2034 # for the scripts
readonly CACHED=cache_file=cache,cache_file_size=64M

# use_server command|qcow2 SIZE: a random disk of that kind, and "expected".
use_server() {
    random_backing "$2"
    if [[ $1 != command ]]; then
        qemu-img convert -f raw -O "$1" backing "disk.$1"
        image=(-o "format=$1" "disk.$1")
    fi
}

# True once the daemon has a living child other than $child, which then becomes $child.
has_new_child() {
    local found
    found=$(pgrep --parent "$daemon" --runstates R,S,D) && [[ $found != "$child" ]] && child=$found
}

# mount_child [OPTIONS]
mount_child() {
    start_daemon mnt blkcache -f ${1:+-o "$1"} "${image[@]}" mnt
    has_new_child
    track "$child"
}

# The disk that use_server made equals "expected", and is sound.
disk_is_right() {
    if [[ ${image[0]} == '[' ]]; then
        cmp backing expected
    else
        # A killed server may leak clusters, which is status 3. Some formats have no check: 63.
        qemu-img check -q "${image[2]}" 2>/dev/null || (($? == 3 || $? == 63))
        qemu-img compare -q -F raw "${image[2]}" expected
    fi
}

logged() {
    grep -Eq -- "$1" daemon.log
}

# script NAME: standard input becomes a program.
script() {
    { echo '#!/bin/bash' && cat; } >"$1"
    chmod +x "$1"
}

# shellcheck shell=bash
# For the tests that need blkcache installed. Only their own mount namespace sees it.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../mount/support/lib.sh"
require_root
require setpriv fusermount3
mounts_are_private || skip "a mount namespace cannot be made"

layers=$TEST_SCRATCH/layers
mkdir "$layers"
mount -t tmpfs -o dev,mode=755 none "$layers"

# cover FOLDER: whatever is written there from now on ends with the script.
cover() {
    local layer
    layer=$(mktemp -d "$layers/XXXXXX")
    mkdir "$layer"/{upper,work}
    mount -t overlay -o "lowerdir=$1,upperdir=$layer/upper,workdir=$layer/work" none "$1" ||
        skip "an overlay cannot be put on $1"
}

cover /etc
cover /usr/local/bin
cover "$(realpath /sbin)"
mount -t tmpfs -o mode=755 none /run
install "$BLKCACHE_BUILD"/blkcache{,ctl} /usr/local/bin
install "$BLKCACHE_BUILD/umount.fuse.blkcache" /sbin
PATH=/usr/local/bin:/sbin:$PATH

user=$(id -u nobody)
group=$(id -g nobody)
# shellcheck disable=SC2034 # for the scripts
as_user=(setpriv --reuid "$user" --regid "$group" --clear-groups)
cp -a /dev/fuse "$layers/fuse"
chmod 666 "$layers/fuse"
mount --bind "$layers/fuse" /dev/fuse

# Leaves "data" in the cache of a mount whose options include $LAZY, and not in its image.
# make_dirty FILE [COMMAND-PREFIX]...
make_dirty() {
    random_file data 256K
    "${@:2}" dd if=data of="$1" bs=256K conv=notrunc status=none
    expect "$(counter dirty_pages "$1")" = 64
}

# holds_data IMAGE
holds_data() {
    cmp -n 256K data "$1"
}

has_no_utab_line() {
    ! grep -sF "TARGET=$PWD/" /run/mount/utab || fail "a line was left in utab"
}

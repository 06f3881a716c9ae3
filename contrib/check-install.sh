#!/usr/bin/env bash
# Shows that blkcache works once it is installed and its source is gone. It needs root.
#
#   contrib/check-install.sh [tarball|git|deb|distcheck|minimal]...     (default: all)
#
# Each check has a mount namespace of its own, in which /usr, /etc and /var are throw-away overlays.
# docs/testing.md says what each shows; "contrib/bootstrap.sh test package" installs the tools.
set -euo pipefail
shopt -s inherit_errexit

readonly CHECKS=(tarball git deb distcheck minimal)
script=$(realpath "${BASH_SOURCE[0]}")
source_dir=${script%/*/*}
export LC_ALL=C PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
MAKEFLAGS=-sj$(nproc)
export MAKEFLAGS
umask 022

fail() {
    echo "check-install.sh: $*" >&2
    exit 1
}

# --- The throw-away system

cover_system() {
    local folder layer=$PWD/layers
    # Copies of other programs' caches would keep their daemons alive.
    umount --internal-only --all --lazy --no-mtab --no-canonicalize --types fuse.blkcache || true
    mkdir layers
    mount -t tmpfs -o dev,mode=755 none layers
    for folder in usr etc var bin sbin lib; do
        [[ ! -L /$folder ]] || continue
        mkdir -p "$layer"/{upper,work}/$folder
        mount -t overlay none /$folder \
            -o "lowerdir=/$folder,upperdir=$layer/upper/$folder,workdir=$layer/work/$folder"
    done
    mount -t tmpfs -o mode=755 none /run
    cp -a /dev/fuse layers/fuse
    chmod 666 layers/fuse
    mount --bind layers/fuse /dev/fuse
    ! command -v blkcache || fail "blkcache is installed here already, and would hide a fault"
}

# nothing_is_left FIND-ARGUMENT...
nothing_is_left() {
    local left
    left=$(find "$@" -print)
    [[ -z $left ]] || fail "these were left behind: $left"
}

unpack() {
    mkdir source
    tar -xf "$work"/dist/blkcache-*.tar.gz -C source --strip-components=1 --no-same-owner
}

# --- Trials of an installed copy

# caches_an_image UNMOUNT-COMMAND...: "image" is mounted on "mnt", and writes only when it must.
readonly OPTIONS=size=8M,cache_size=16M,flush_on_close=no,dirty_expire=0
caches_an_image() {
    head -c 8M /dev/urandom >data
    "${as[@]}" dd if=data of=mnt/disk bs=1M status=none
    "${as[@]}" cmp data mnt/disk
    "${as[@]}" blkcachectl stats --json mnt | jq -e '.hits >= 2048 and .dirty_pages > 0'
    "${as[@]}" "$@"
    cmp data image
    seq 10 | "${as[@]}" blkcachectl replay --json --policy lru - | jq -e '.[0].misses == 10'
}

# example_builds SOURCE
example_builds() {
    local flags
    flags=$("${as[@]}" pkg-config --cflags --libs blkcache)
    # shellcheck disable=SC2086 # the flags are words
    "${as[@]}" cc "$1" $flags -o counter
    "${as[@]}" ./counter counter.img
    [[ $("${as[@]}" ./counter counter.img) == 'run 2' ]]
}

# serves_the_system PREFIX EXAMPLE
serves_the_system() {
    local page
    mkdir mnt
    echo "$PWD/image $PWD/mnt fuse.blkcache defaults,$OPTIONS 0 0" >/etc/fstab
    mount "$PWD/mnt"
    caches_an_image umount -v "$PWD/mnt" 2>&1 | tee said
    grep -q 'daemon has exited' said
    example_builds "$2"
    systemd-analyze verify --man=no --recursive-errors=no blkcache@vm.service
    for page in man1/blkcache{,ctl}.1 man3/{libblkcache,bc_pool_open}.3 \
        man8/{umount.fuse.blkcache,blkcache@.service}.8; do
        compgen -G "$1/share/man/$page*"
    done
    bash -c 'source /usr/share/bash-completion/bash_completion
        __load_completion blkcachectl && complete -p blkcachectl' | grep _blkcachectl
}

# --- The checks

check_tarball() {
    unpack
    (cd source && ./configure CFLAGS=-O0 --disable-dependency-tracking && make)

    make -C source install DESTDIR="$PWD/staged"
    nothing_is_left staged ! -type d ! -path 'staged/usr/local/*'
    nothing_is_left layers/upper ! -type d -path '*blkcache*'
    make -C source uninstall DESTDIR="$PWD/staged"
    nothing_is_left staged ! -type d

    make -C source install
    make -C source uninstall
    nothing_is_left layers/upper ! -type d ! -name aux-cache -o -name '*blkcache*'

    make -C source install
    rm -rf source
    ldconfig
    serves_the_system /usr/local /usr/local/share/doc/blkcache/examples/counter.c
}

check_git() {
    local prefix=$PWD/home/.local
    [[ -e $source_dir/.git ]] || fail "$source_dir is no git checkout; leave the check 'git' out"
    git clone --quiet "file://$source_dir" source
    mkdir home mnt
    chown nobody: .
    chown -R nobody: source home mnt
    as=(setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups env "HOME=$PWD/home"
        "PATH=$prefix/bin:$PATH" "PKG_CONFIG_PATH=$prefix/lib/pkgconfig"
        "LD_LIBRARY_PATH=$prefix/lib")
    "${as[@]}" source/contrib/build.sh source/build --prefix="$prefix" CFLAGS=-O0
    "${as[@]}" make -C source/build install
    rm -rf source
    "${as[@]}" blkcache -o "$OPTIONS" image mnt
    caches_an_image blkcachectl unmount mnt
    example_builds "$prefix/share/doc/blkcache/examples/counter.c"
}

check_deb() {
    unpack
    DEB_BUILD_OPTIONS=noopt source/contrib/build-deb.sh packages
    rm -rf source
    lintian --fail-on error,warning packages/*.changes
    # Small systems tell dpkg to leave out the manual and the examples.
    dpkg --path-include='/usr/share/*' \
        --install packages/{blkcache,libblkcache0,libblkcache-dev}_*.deb
    serves_the_system /usr /usr/share/doc/libblkcache-dev/examples/counter.c
    dpkg --purge blkcache libblkcache0 libblkcache-dev
    nothing_is_left layers/upper -name '*blkcache*'
}

check_distcheck() {
    unpack
    (cd source && ./configure CFLAGS=-O0 --disable-dependency-tracking)
    make -C source distcheck CFLAGS=-O0 TESTS='tests/programs/library.sh tests/programs/manual.sh' \
        check_PROGRAMS= check_LTLIBRARIES= VERBOSE=1
}

check_minimal() {
    unpack
    source/contrib/build.sh build --without-liburing --without-libnbd --without-libcurl \
        --enable-debug --enable-werror
    readelf -d build/blkcache build/.libs/libblkcache.so >linked
    ! grep -E 'liburing|libnbd|libcurl' linked || fail "the build links the above"
    PATH=$PATH:$source_dir/build/tools make -C build check VERBOSE=1
}

# --- Running them

# A tarball is made from a copy, so that the source tree stays as it is.
make_tarball() {
    mkdir "$work/dist"
    tar -C "$source_dir" --create --exclude={./build,./.git,./autom4te.cache} . |
        tar -C "$work/dist" --extract --no-same-owner
    cd "$work/dist"
    rm -f blkcache-*.tar.gz
    autoreconf --install
    ./configure CFLAGS=-O0 --disable-dependency-tracking
    make dist
}

# step NAME COMMAND...: shows the output only if the command fails.
step() {
    local start=$SECONDS
    if "${@:2}" >"$work/$1.log" 2>&1; then
        echo "ok - $1 ($((SECONDS - start)) s)"
    else
        tail -n 80 "$work/$1.log"
        echo "not ok - $1"
        return 1
    fi
}

# The script runs itself for each step, because a function in a condition would ignore "set -e".
if [[ -n ${CHECK_INSTALL_WORK:-} ]]; then
    work=$CHECK_INSTALL_WORK
    set -E
    trap 'echo "check-install.sh:$LINENO: status $?: $BASH_COMMAND" >&2' ERR
    if [[ $1 == dist ]]; then
        make_tarball
    else
        as=() # what goes before the commands of the user who tries the install
        cd "$(mktemp -d "$work/$1.XXXXXX")"
        chmod 755 .
        cover_system
        "check_$1"
    fi
    exit
fi

(($# > 0)) || set -- "${CHECKS[@]}"
for name; do
    if [[ $name == *' '* || " ${CHECKS[*]} " != *" $name "* ]]; then
        echo "check-install.sh: unknown check '$name'; use any of: ${CHECKS[*]}" >&2
        exit 2
    fi
done
unshare --mount true 2>/dev/null || fail "a mount namespace cannot be made; run this as root"
[[ -z ${BLKCACHE_TRACES:-} ]] || BLKCACHE_TRACES=$(realpath -e -- "$BLKCACHE_TRACES")

# Not in TMPDIR, which may be below an overlay or closed to other users.
work=$(mktemp -d /tmp/blkcache-install.XXXXXX)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
export CHECK_INSTALL_WORK=$work TMPDIR=/tmp

[[ $* == git ]] || step dist "$script" dist
# Side by side, since much of each keeps only one processor busy.
steps=()
for name; do
    # With a pid namespace, no daemon outlives a check that fails.
    step "$name" env --default-signal \
        unshare --mount --pid --mount-proc --kill-child "$script" "$name" &
    steps+=($!)
done
status=0
for pid in "${steps[@]}"; do
    wait "$pid" || status=1
done
((status == 0))

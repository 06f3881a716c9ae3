#!/usr/bin/env bash
# Installs the packages that blkcache needs and that this machine lacks.
#
#   contrib/bootstrap.sh [build|quickstart|test|package|lint|fuzz|bench|shutdown|ceph|vm]...
#
# The default is "test". Every group includes the packages of "build".
set -euo pipefail

declare -A groups=(
    [build]="gcc libc6-dev make autoconf automake libtool pkg-config libfuse3-dev fuse3
             liburing-dev libnbd-dev libcurl4-openssl-dev libjson-c-dev libxxhash-dev zlib1g-dev"
    [quickstart]="fio"
    [test]="check g++ fio jq libxml2-utils mandoc e2fsprogs xfsprogs mount util-linux util-linux-extra procps qemu-utils nbdkit libnbd-bin gnutls-bin
            systemd attr openssl python3 python3-botocore python3-boto3 nbdkit-plugin-python
            openssh-client libpcre2-8-0 libwrap0"
    [package]="git jq build-essential debhelper lintian systemd bash-completion"
    [lint]="git clang clang-format clang-tidy shellcheck"
    [fuzz]="clang libclang-rt-dev"
    [bench]="fio jq procps qemu-system-common nbdkit libnbd-bin rclone s3backer sqlite3 e2fsprogs
             mount qemu-utils qemu-block-extra libpcre2-8-0"
    [shutdown]="qemu-system-x86 cpio kmod dmsetup systemd e2fsprogs mount util-linux nbdkit
                qemu-utils"
    [ceph]="ceph-common ceph-mon ceph-osd qemu-block-extra iproute2"
    [vm]="qemu-system-x86 cpio kmod dosfstools mtools syslinux"
)

wanted=()
for group in build "${@:-test}"; do
    if [[ -z ${groups[$group]:-} ]]; then
        echo "bootstrap.sh: unknown group '$group'; use one of: ${!groups[*]}" >&2
        exit 2
    fi
    read -r -d '' -a packages <<<"${groups[$group]}" || true
    wanted+=("${packages[@]}")
done
mapfile -t wanted < <(printf '%s\n' "${wanted[@]}" | sort -u)

if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
    echo "This system does not use apt. Make sure that it has its equivalents of these Debian packages:"
    printf '  %s\n' "${wanted[@]}"
    exit 0
fi

missing=()
for package in "${wanted[@]}"; do
    if [[ $(dpkg-query -W -f '${db:Status-Abbrev}' "$package" 2>/dev/null) != ?i* ]]; then
        missing+=("$package")
    fi
done

install_missing() {
    as_root=()
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "bootstrap.sh: sudo is missing; as root, run: apt-get install ${missing[*]}" >&2
            exit 1
        fi
        as_root=(sudo)
    fi

    echo "Installing the missing packages${as_root[*]:+ through sudo}: ${missing[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

((${#missing[@]} == 0)) || install_missing
[[ " ${*:-test} " != *' test '* ]] || "$(dirname "${BASH_SOURCE[0]}")/fetch-tools.sh"
[[ " $* " != *' bench '* ]] || "$(dirname "${BASH_SOURCE[0]}")/fetch-tools.sh" nginx

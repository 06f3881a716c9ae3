#!/usr/bin/env bash
# The manual's recipes work as they are typed, but for the names of hosts and the sizes.

# shellcheck source=tests/recipes/recipes.sh
source "$(dirname "$0")/recipes.sh"

a_qcow2_file() {
    require qemu-img qemu-nbd
    random_file expected 1M
    qemu-img convert -O qcow2 expected vm.qcow2
    follow 'A qcow2 file' 1
    reads_and_writes
    qemu-img compare -q vm.qcow2 expected
}
check a_qcow2_file

the_warm_start_in_the_man_page() {
    local commands
    require qemu-img qemu-nbd
    commands=$(sed -n '/^Cache the disk in a qcow2 file/,/^\.fi/{s/\\-/-/g;/^[a-z]/p}' "$root/man/blkcache.1")
    bash -e <<<"$commands" >/dev/null
    expect "$(head -c 8 vm.warm)" = BLKCWARM
}
check the_warm_start_in_the_man_page

a_file_on_a_web_server() {
    random_object 1M www/debian.raw
    serve_https
    for _ in 1 2; do
        follow 'A file on a web server' 1 https://example.org "-o ca_file=web.crt $web_origin" 4G 64M
        cmp mnt/disk expected
        fetched=$(counter pages_read)
        blkcachectl warm mnt
        blkcachectl unmount mnt
    done
    expect "$fetched" = 0
}

a_qcow2_on_a_web_server() {
    require qemu-img qemu-nbd
    random_object 1M
    qemu-img convert -O qcow2 -c expected www/debian.qcow2
    serve_https
    mkdir outer
    follow 'A file on a web server' 2,3 https://example.org "-o ca_file=web.crt $web_origin"
    cmp mnt/disk expected
    blkcachectl unmount mnt
    blkcachectl unmount outer
}

an_object_on_s3() {
    start_s3
    random_object 1M www/bucket/images%2Fbase.img
    follow 'An object on S3' 1
    cmp mnt/disk expected
    blkcachectl unmount mnt
}

if grep -q '^#define HAVE_LIBCURL' "$BLKCACHE_BUILD/config.h"; then
    check a_file_on_a_web_server
    check a_qcow2_on_a_web_server
    check an_object_on_s3
fi

a_writable_disk_on_s3() {
    local changes=(20G 64M ' ]' '')
    start_s3
    nbdkit --dump-plugin S3 &>/dev/null || skip "nbdkit's S3 plugin or boto3 is missing"
    changes[3]=" endpoint-url=$web_origin ]"
    head -c 1M /dev/zero >expected
    follow 'A writable disk on S3' '1,$' "${changes[@]}"
    expect "$(counter image_bytes)" = $((100 * 1024 * MIB))
    reads_and_writes
    expect "$(find www/bucket -type f -printf '%s\n' | sort -u)" = $((64 * KIB))
    rm s3.cache
    follow 'A writable disk on S3' '1,$' "${changes[@]}" cache_file=s3.cache readahead=0,cache_file=s3.cache
    cmp -n 1M mnt/disk expected
    blkcachectl unmount mnt
}
check a_writable_disk_on_s3

# Serves "srv", which holds "disk.img", on a loopback address. The client's settings are in "config",
# where its name is "storage". As root, sshd would need a folder in /run, and it admits no locked
# account, so it gets a user that only this script sees.
start_sshd() {
    local as=() user key
    require sshd ssh ssh-keygen
    use_tcp
    mkdir srv
    random_file expected 1M
    cp expected srv/disk.img
    for key in srv/host identity; do
        ssh-keygen -q -t ed25519 -N '' -f $key
    done
    # A copy, since the build's own folder may be closed to that user.
    cp "$(command -v sshd)" srv
    if ((EUID == 0)); then
        mounts_are_private || skip "a mount namespace cannot be made"
        if [[ ! -e $TEST_SCRATCH/passwd ]]; then
            cat - /etc/passwd <<<'blkcache-guest:*:65533:65533::/:/bin/sh' >"$TEST_SCRATCH/passwd"
            mount --bind "$TEST_SCRATCH/passwd" /etc/passwd
        fi
        chown -R 65533 srv
        as=(setpriv --reuid 65533 --regid 65533 --clear-groups)
    fi
    user=$("${as[@]}" id -un)
    echo "[$host]:$port $(<srv/host.pub)" >known_hosts
    printf '%s\n' 'Host storage' "HostName $host" "Port $port" "User $user" \
        "IdentityFile $PWD/identity" "UserKnownHostsFile $PWD/known_hosts" >config
    unset SSH_AUTH_SOCK
    spawn "${as[@]}" "$PWD/srv/sshd" -D -e -f /dev/null -h "$PWD/srv/host" -p "$port" \
        -o "ListenAddress $host" -o "PidFile $PWD/srv/pid" -o 'StrictModes no' \
        -o "AuthorizedKeysFile $PWD/identity.pub" -o 'Subsystem sftp internal-sftp' 2>sshd.log
    disown
    await test -s srv/pid
    as_host=("${as[@]}")
}

a_host_that_runs_sshd() {
    start_sshd
    follow 'A host that runs sshd' 1 /srv/disk.img "config=config $PWD/srv/disk.img"
    reads_and_writes
    cmp srv/disk.img expected
    ! grep warn daemon.log || fail "the mount was not smooth"
}
check a_host_that_runs_sshd

a_tunnel_that_ends_and_comes_back() {
    local heading='A host that runs nbdkit, through SSH' tunnel
    tunnel=(/srv/ "$PWD/srv/" 'ssh -fN' 'ssh -F config -MS control -fN')
    start_sshd
    follow "$heading" 1,2 /srv/ "$PWD/srv/" nbdkit "${as_host[*]} nbdkit -P $PWD/srv/nbdkit.pid"
    await test -s srv/nbdkit.pid
    adopt srv/nbdkit.pid
    follow "$heading" 3,4 "${tunnel[@]}"
    ssh -F config -S control -O exit storage 2>/dev/null
    await counter_is connection = reconnecting
    follow "$heading" 3 "${tunnel[@]}"
    reads_and_writes
    ssh -F config -S control -O exit storage 2>/dev/null
    cmp srv/disk.img expected
}
check a_tunnel_that_ends_and_comes_back

a_host_with_tls() {
    require psktool
    use_tcp
    random_backing 1M
    follow 'A host that runs nbdkit, with TLS' 1,2 /srv/disk.img "backing ${address[*]} -P server.pid" >/dev/null
    await test -s server.pid
    adopt server.pid
    follow 'A host that runs nbdkit, with TLS' 3 storage "$host:$port"
    reads_and_writes
    cmp backing expected
}
check a_host_with_tls

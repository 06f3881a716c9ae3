#!/usr/bin/env bash
# A command in brackets as the image: its words, its errors and its lock.

# shellcheck source=tests/child/child.sh
TMPDIR=${TMPDIR:-/var/tmp} source "$(dirname "$0")/child.sh"

its_disk_is_read_and_written() {
    use_server command 2M
    blkcache -o pid_file=pid '[' nbdkit file backing ']' mnt -o cache_size=1M
    adopt pid
    expect "$(findmnt -n -o SOURCE mnt)" = '[ nbdkit file backing ]'
    expect "$(counter cache_bytes)" = "$MIB"
    write_new 1000 $((MIB + 5))
    cmp mnt/disk expected
    blkcachectl unmount mnt
    disk_is_right
}
check its_disk_is_read_and_written

its_words_are_data_and_its_options_its_own() {
    # shellcheck disable=SC2016
    local name='a b;$(touch ran) *,"x'
    random_file "$name" 1M
    image=(-- '[' nbdkit -f -r file "file=$name" ']')
    mount_child ro
    cmp mnt/disk "$name"
    [[ ! -e ran ]]
}
check its_words_are_data_and_its_options_its_own

no_shell_runs_a_file_that_is_no_program() {
    echo 'touch ran' >plain
    chmod +x plain
    refused 1 'cannot run ./plain: Exec format error' blkcache '[' ./plain ']' mnt
    [[ ! -e ran ]]
}
check no_shell_runs_a_file_that_is_no_program

a_file_may_still_be_named_like_a_bracket() {
    random_file '[' 1M
    start_daemon mnt blkcache -f '[' mnt
    cmp mnt/disk '['
}
check a_file_may_still_be_named_like_a_bracket

an_ordinary_user_runs_it() {
    local as=(setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups)
    require_root
    mounts_are_private || skip "a mount namespace cannot be made"
    use_server "$1" 1M
    mkdir dev
    mount -t tmpfs -o dev none dev
    cp -a /dev/fuse dev
    chmod 666 dev/fuse
    mount --bind dev/fuse /dev/fuse
    cp "$BLKCACHE_BUILD/blkcache" .
    chown -R nobody .
    umask 777
    start_daemon mnt "${as[@]}" ./blkcache -f "${image[@]}" mnt
    "${as[@]}" cmp mnt/disk expected
    umount /dev/fuse --lazy
}
check an_ordinary_user_runs_it command
check an_ordinary_user_runs_it qcow2

it_is_refused() {
    refused "$1" "$2" blkcache "${@:3}" mnt
    unmounted mnt
}
check it_is_refused 2 'lacks its closing' '[' nbdkit memory 1M
check it_is_refused 2 'no command between' '[' ']'
check it_is_refused 2 'needs blanks inside' '[nbdkit' memory '1M]'
check it_is_refused 1 'missing: cannot open the image: No such' '[' nbdkit file missing ']'
check it_is_refused 1 'could not parse size.*exited with status 1' '[' nbdkit memory much ']'
check it_is_refused 1 'timeout would keep the socket' '[' timeout 1 true ']'
check it_is_refused 1 'true exited with status 0' '[' true ']'
check it_is_refused 1 'cannot run ./missing: No such' '[' ./missing ']'
check it_is_refused 1 'read-only; mount it with ro' '[' nbdkit -r memory 1M ']'
check it_is_refused 1 'needs a file or a block device' -o format=qcow2 '[' nbdkit memory 1M ']'
check it_is_refused 1 'disk is on fire.*refused the connection' \
    '[' nbdkit eval open='echo disk is on fire >&2; exit 1' get_size='echo 1M' pread=false ']'

a_missing_program_is_named_with_its_package() {
    use_server "$1" 1M
    refused 1 "$2" env PATH=/nowhere "$BLKCACHE_BUILD/blkcache" "${image[@]}" mnt
}
check a_missing_program_is_named_with_its_package command 'nbdkit is not found.*Debian: nbdkit'
check a_missing_program_is_named_with_its_package qcow2 'qemu-nbd is not found.*Debian: qemu-utils'

it_is_found_without_a_path() {
    use_server command 1M
    start_daemon mnt env -u PATH "$BLKCACHE_BUILD/blkcache" -f "${image[@]}" mnt
}
check it_is_found_without_a_path

a_silent_one_is_given_up_and_ended() {
    script silent <<<'echo $$ >silent.pid; echo thinking; trap "" TERM; exec sleep 100'
    refused 1 'thinking.*did not answer within 1' blkcache -o timeout=1 '[' ./silent ']' mnt
    exited "$(<silent.pid)"
}
check a_silent_one_is_given_up_and_ended

what_it_prints_later_is_logged() {
    use_server command 1M
    image=('[' nbdkit --filter=error file backing error-pread-rate=100% error-pread-file="$PWD/fail" ']')
    mount_child
    touch fail
    fails_with 'Input/output' read_at mnt/disk 0 "$PAGE"
    await logged 'warn: \[ nbdkit .* \]: nbdkit: .*injecting EIO'
}
check what_it_prints_later_is_logged

a_flood_of_output_neither_blocks_it_nor_fills_the_log() {
    use_server command 1M
    image=('[' nbdkit --verbose file backing ']')
    mount_child readahead=0
    dd if=mnt/disk bs=1024 status=none | cmp - expected
    unmount_image
    expect "$(wc -l <daemon.log)" -le 15
}
check a_flood_of_output_neither_blocks_it_nor_fills_the_log

its_secrets_are_not_shown() {
    script server <<<'echo "got $*" >&2; [[ ! -e fail ]] && exec nbdkit memory 1M'
    image=('[' ./server password=hidden1 secret-key=hidden2 'url=https://u:hidden3@h/p?s=hidden4'
        rbd:a/b:key=hidden5 key=shown ']')
    mount_child cache_file=cache,cache_file_size=64M,write_mode=writethrough
    { findmnt mnt && blkcachectl stats --json mnt; } >seen
    unmount_image
    touch fail
    refused 1 'got password=\.\.\. ' blkcache "${image[@]}" mnt
    grep -q 'key=shown' seen
    ! grep -a hidden seen daemon.log cache state/*/* - <<<"$message" || fail "a secret is shown"
}
check its_secrets_are_not_shown

it_gets_no_descriptor_but_its_own() {
    use_server command 1M
    script server <<<'ls /proc/$$/fd/ >descriptors; exec nbdkit file backing'
    image=('[' ./server ']')
    mount_child 2>/dev/null 9<expected
    expect "$(grep -vx 255 descriptors | xargs)" = '0 1 2 3 4'
}
check it_gets_no_descriptor_but_its_own

its_socket_has_no_name() {
    local inode
    use_server command 1M
    mount_child
    inode=$(readlink "/proc/$child/fd/3" | tr -dc 0-9)
    # Neither abstract, which anybody could connect to, nor still in a folder.
    grep -q " $inode /proc/self/fd/" /proc/net/unix
    [[ $(readlink "/proc/$daemon/fd/"*) == *'/socket (deleted)'* ]]
}
check its_socket_has_no_name

# The second command is run in "folder".
a_second_writer_is_kept_out() {
    use_server command 1M
    mkdir other folder
    script server <<<"exec nbdkit file $PWD/backing"
    read -r -a image <<<"$1"
    mount_child
    # shellcheck disable=SC2086 # words
    refused 1 'in use and locked by another blkcache' timeout 20 env -C folder blkcache -f $2 ../other
}
check a_second_writer_is_kept_out '[ nbdkit file backing ]' '[ nbdkit -t 4 file file=../backing ]'
check a_second_writer_is_kept_out '[ qemu-nbd -f raw backing ]' ../backing
check a_second_writer_is_kept_out '[ ./server ]' '[ ../server ]'

# leave_changes: a page is in the cache file "cache", and not on the image.
leave_changes() {
    mount_child "$CACHED,dirty_expire=0,drain_on_unmount=no"
    write_new $((100 * PAGE)) "$PAGE"
    unmount_image
}

its_file_has_the_mark() {
    use_server command 1M
    leave_changes
    touch file
    refused 1 'may lack changes' blkcache "${image[@]}" mnt
    refused 1 'may lack changes' blkcache backing mnt
    refused 1 'with that very command$' \
        blkcache -o "$CACHED" '[' nbdkit --filter offset file backing offset=4096 ']' mnt
    image=('[' nbdkit file "file=$PWD/backing" ']')
    mount_child "$CACHED"
    unmount_image
    disk_is_right
}
check its_file_has_the_mark

# The two disks are clones, so no witness tells them apart.
changes_never_reach_another_disk() {
    use_server command 1M
    mkdir clone
    cp backing clone
    script server <<<"exec nbdkit file $PWD/backing"
    script clone/server <<<"exec nbdkit file $PWD/clone/backing"
    read -r -a image <<<"$1"
    leave_changes
    # shellcheck disable=SC2086 # words
    refused 1 'another one' env -C "$2" blkcache -o "cache_file=$PWD/cache" ${3:-$1} "$PWD/mnt"
    cmp backing clone/backing
}
check changes_never_reach_another_disk '[ ./server ]' . '[ clone/server ]'
check changes_never_reach_another_disk '[ qemu-nbd --image-opts driver=raw,file.filename=backing ]' clone

a_cache_file_outlives_no_overlay() {
    use_server command 4M
    read -r -a image <<<"$1"
    mount_child "$CACHED"
    blkcachectl warm mnt
    write_new $((333 * PAGE)) "$PAGE" conv=fsync
    blkcachectl drain mnt
    blkcachectl grow mnt
    expect "$(counter connection)" = connected
    unmount_image
    mount_child "$CACHED"
    cmp mnt/disk backing
}
check a_cache_file_outlives_no_overlay '[ nbdkit --filter cow file backing ]'
check a_cache_file_outlives_no_overlay '[ qemu-nbd -sf raw backing ]'

its_file_cannot_be_hidden_by_the_mount() {
    random_file mnt/disk 1M
    refused 1 'would hide a file' blkcache '[' nbdkit file mnt/disk ']' "$1"
}
check its_file_cannot_be_hidden_by_the_mount mnt
check its_file_cannot_be_hidden_by_the_mount mnt/disk

its_file_can_grow() {
    use_server command 1M
    read -r -a image <<<"$1"
    mount_child
    truncate -s 2M backing expected
    blkcachectl grow mnt
    write_new $((MIB + 5)) "$PAGE"
    unmount_image
    disk_is_right
}
check its_file_can_grow '[ nbdkit file backing ]'
check its_file_can_grow '[ qemu-nbd -f raw backing ]'

# A stand-in says what nbdkit would, since that would go on to listen on its default port.
one_that_ignores_the_socket_is_killed() {
    script server <<<'echo "nbdkit: LISTEN_PID was not for us (ignored)"; sleep 3600'
    refused 1 'must start the server with exec' \
        timeout 20 blkcache -f -o timeout=3600 '[' ./server ']' mnt
}
check one_that_ignores_the_socket_is_killed

one_name_in_two_folders_is_two_disks() {
    use_server command 1M
    mkdir -p folder/mnt
    random_file folder/backing 1M
    mount_child
    env -C folder blkcache -o pid_file=../pid "${image[@]}" mnt
    adopt pid
    cmp folder/mnt/disk folder/backing
    refused 1 'differs in a part of its name' env -C folder blkcache "${image[@]}" ../mnt
    blkcache "${image[@]}" mnt
    blkcachectl unmount folder/mnt
}
check one_name_in_two_folders_is_two_disks

each_disk_in_memory_is_another() {
    image=('[' nbdkit memory 1M ']')
    mkdir other
    mount_child
    blkcache -o pid_file=pid "${image[@]}" other
    adopt pid
    blkcachectl unmount other
}
check each_disk_in_memory_is_another

qemu_is_not_shut_out_as_a_command() {
    use_server qcow2 1M
    image=('[' qemu-nbd -f qcow2 disk.qcow2 ']')
    mount_child
    cmp mnt/disk expected
}
check qemu_is_not_shut_out_as_a_command

no_output_overwrites_its_file() {
    use_server command 1M
    refused 1 "$1=backing is a file of the server's" blkcache -o "$1=backing" "${image[@]}" mnt
    refused 1 "a file of the server's" \
        blkcache -o "$1=backing" '[' qemu-nbd --image-opts file.filename=backing,driver=raw ']' mnt
    disk_is_right
}
for option in trace log_file pid_file warm_file cache_file; do
    check no_output_overwrites_its_file $option
done

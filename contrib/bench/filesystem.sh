# shellcheck shell=bash
# shellcheck disable=SC2154 # the scripts share their variables
# ext4 on a loop device on the current contender's file.

# can_mount_filesystems JOB: says so if the job must be left out.
can_mount_filesystems() {
    ((EUID != 0)) || [[ ! -w /dev/loop-control ]] || return 0
    echo "bench: $1 is left out: it needs root and loop devices" >&2
    return 1
}

# make_filesystem [MKFS-ARGUMENT]...: on images/ext4, which has no holes, and leaves the kernel
# nothing to initialise during a job.
make_filesystem() {
    if [[ ! -f images/ext4 ]]; then
        data_image 256M
        dd if=images/256M of=images/ext4 bs=1M oflag=direct status=none
    fi
    mkfs.ext4 -q -F -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 "$@" images/ext4 \
        >/dev/null
}

# mount_filesystem OPTIONS: on mounts/files. The loop device goes away with the mount.
mount_filesystem() {
    local device status=0
    mkdir -p mounts/files
    device=$(bounded losetup --find --show --direct-io=on "$file")
    (bounded mount -t ext4 -o "$1" "$device" mounts/files) || status=$?
    losetup --detach "$device"
    return $status
}

# Returns once the loop device has closed the file.
unmount_filesystem() {
    bounded umount mounts/files
    await_ready is_unattached
}

is_unattached() {
    [[ -z $(losetup --associated "$file") ]]
}

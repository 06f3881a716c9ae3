#!/usr/bin/env bash
# The recipe for Ceph RBD, on a cluster of one node, which keeps its data in memory.

# In a network namespace of its own, with nothing but a loopback interface.
if [[ -z ${TEST_OWN_NETWORK:-} ]]; then
    TEST_OWN_NETWORK=1 exec unshare --net bash "$0"
fi

# shellcheck source=tests/recipes/recipes.sh
source "$(dirname "$0")/recipes.sh"
require ip ceph ceph-mon ceph-osd monmaptool rbd qemu-nbd pgrep
ip link set lo up

start_cluster() {
    local fsid monitor='[v2:127.0.0.1:23300]'
    fsid=$(</proc/sys/kernel/random/uuid)
    export CEPH_CONF=$PWD/ceph.conf
    cat >ceph.conf <<END
[global]
fsid = $fsid
mon_host = $monitor
public_addr = 127.0.0.1
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
ms_bind_msgr1 = false
osd_pool_default_size = 1
osd_objectstore = memstore
osd_crush_chooseleaf_type = 0
run_dir = $PWD
crash_dir = $PWD
log_file = $PWD/\$name.log
mon_cluster_log_file = /dev/null
mon_data = $PWD/monitor
mon_data_avail_crit = 0
osd_data = $PWD/osd
keyring = /dev/null
END
    mkdir monitor osd
    monmaptool --create --addv a "$monitor" --fsid "$fsid" monmap >/dev/null
    ceph-mon --mkfs -i a --monmap monmap --keyring ''
    spawn ceph-mon -f -i a 2>>cluster.log
    disown
    timeout 60 ceph osd create >/dev/null
    ceph-osd -i 0 --mkfs 2>>cluster.log
    spawn ceph-osd -f -i 0 2>>cluster.log
    disown
    timeout 60 ceph osd pool create pool 8 2>/dev/null
}

image_is_right() {
    rbd export --no-progress pool/image - | cmp - expected
}

an_rbd_image() {
    start_cluster
    random_file expected 16M
    timeout 120 rbd import --no-progress expected pool/image
    follow 'Ceph RBD' 1 20G 64M
    reads_and_writes
    image_is_right

    follow 'Ceph RBD' 1 20G 64M
    write_new $((8 * MIB)) $((4 * MIB)) conv=fsync
    kill -KILL "$(pgrep --parent "$adopted")"
    blkcachectl drain mnt
    image_is_right

    rbd resize --no-progress --size 24M pool/image
    blkcachectl grow mnt
    truncate -s 24M expected
    write_new $((20 * MIB)) "$MIB"
    cmp mnt/disk expected
    blkcachectl unmount mnt
    image_is_right
}
check an_rbd_image

#!/usr/bin/env bash
# The template unit: systemd accepts it, and its commands work when they are run as systemd would.

# shellcheck source=tests/install/system.sh
source "$(dirname "$0")/system.sh"
require systemd-analyze

unit=/etc/systemd/system/blkcache@.service
mkdir -p /etc/blkcache "${unit%/*}"
# The build may be for any prefix.
sed -E 's|^(ExecStart=)/[^ ]*/blkcache |\1/usr/local/bin/blkcache |' \
    "$BLKCACHE_BUILD/contrib/systemd/blkcache@.service" >"$unit"
cp "$BLKCACHE_SOURCE/contrib/systemd/blkcache@.target" "${unit%/*}"

# setting KEY: its value for the instance "test".
setting() {
    sed -n "s/%i/test/g; s/^$1=//p" "$unit"
}

# configure IMAGE MOUNTPOINT [OPTIONS]
configure() {
    printf "IMAGE='%s'\nMOUNTPOINT='%s'\n" "$1" "$2" >"$(setting EnvironmentFile)"
    (($# < 3)) || printf "OPTIONS='%s'\n" "$3" >>"$(setting EnvironmentFile)"
}

# execute KEY: by the rules of systemd.service(5), ${NAME} is exactly one argument and $$ is a "$".
execute() {
    # shellcheck disable=SC2034 # read by name
    local IMAGE='' MOUNTPOINT='' OPTIONS='' line word command=()
    # shellcheck disable=SC1090 # single quotes mean the same to systemd and to the shell
    source "$(setting EnvironmentFile)"
    line=$(setting "$1")
    while IFS= read -r word; do
        if [[ $word =~ ^\$\{([A-Z]+)\}$ ]]; then
            command+=("${!BASH_REMATCH[1]}")
        else
            [[ ${word//\$\$/} != *[\$%\\]* ]] || fail "systemd would expand: $word"
            command+=("${word//\$\$/\$}")
        fi
    done < <(xargs printf '%s\n' <<<"${line#-}")
    env --chdir=/ "${command[@]}" </dev/null
}

start() {
    expect "$(setting Type)" = forking
    execute ExecStartPre
    execute ExecStart
    adopt "$(setting PIDFile)"
}

# stop SIGNAL
stop() {
    kill "-$1" "$adopted"
    await exited "$adopted"
    execute ExecStopPost
}

systemd_accepts_the_unit() {
    # Most faults leave the exit status at 0.
    systemd-analyze verify --man=no --recursive-errors=no blkcache@test.{service,target} >said 2>&1 ||
        fail "$(<said)"
    ! grep blkcache said || fail "systemd objects to the above"
    expect "$(setting TimeoutStopSec)" = infinity
    expect -z "$(setting ExecStop)$(setting KillSignal)"
}
check systemd_accepts_the_unit

# Other units on this machine may have faults of their own, so the exit status says nothing.
boot_has_a_cycle() {
    systemd-analyze verify --man=no --generators=yes multi-user.target >said 2>&1 || true
    grep -qE 'Found .*(cycle|dependency).* blkcache@vm' said
}

the_documented_filesystem_on_the_file_makes_no_cycle() {
    systemctl --root=/ --quiet enable blkcache@vm.service
    grep 'x-systemd.requires=blkcache@' "$BLKCACHE_SOURCE/docs/installing.md" >/etc/fstab
    ! boot_has_a_cycle || fail "$(<said)"
    sed -i s/nofail,// /etc/fstab
    boot_has_a_cycle || fail "without nofail there should be a cycle: $(<said)"
}
check the_documented_filesystem_on_the_file_makes_no_cycle

it_is_ready_at_once_and_stopping_flushes() {
    local image="$PWD/an \"image\" \$HOME %i;" place="$PWD/a mount \`point\`"
    mkdir "$place"
    configure "$image" "$place" "$LAZY,size=1M,name=a \$name"
    start
    make_dirty "$place/a \$name"
    stop TERM
    holds_data "$image"
    unmounted "$place"
    expect ! -e "$(setting PIDFile)"
}
check it_is_ready_at_once_and_stopping_flushes

is_polling() {
    local shell
    shell=$(pgrep --full "^/bin/sh .*$PWD/late$") &&
        pgrep --parent "${shell%%$'\n'*}" --exact sleep >/dev/null
}

it_waits_for_a_device_to_appear() {
    local waiter
    configure "/dev/..$PWD/late" "$PWD/mnt"
    execute ExecStartPre &
    waiter=$!
    await is_polling
    running "$waiter"
    touch late
    wait "$waiter"
}
check it_waits_for_a_device_to_appear

it_starts_again_after_a_crash() {
    random_image 1M
    configure "$PWD/image" "$PWD/mnt"
    start
    stop KILL
    unmounted mnt
    start
    cmp mnt/disk expected
    stop TERM
}
check it_starts_again_after_a_crash

a_failed_start_leaves_other_mounts_alone() {
    random_image 1M
    mount_image "$LAZY"
    configure "$PWD/image" "$PWD/mnt"
    refused 1 'in use' execute ExecStart
    execute ExecStopPost
    cmp mnt/disk expected

    mount --mkdir -t tmpfs none memory
    configure "$PWD/missing" "$PWD/memory"
    refused 1 'No such file' execute ExecStart
    execute ExecStopPost
    mounted memory
}
check a_failed_start_leaves_other_mounts_alone

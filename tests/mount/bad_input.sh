#!/usr/bin/env bash
# Bad input gives one line that names the cause, and leaves everything as it was.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/support/lib.sh"

snapshot() {
    find . -type d -printf '%p %m\n' -o -printf '%p %y %m %s %T@\n' | sort
    mounts_below "$PWD" | tr '\0' '\n'
}

# rejected STATUS PATTERN COMMAND...
rejected() {
    local before
    before=$(snapshot)
    refused "$@"
    diff <(echo "$before") <(snapshot)
}

wrong_usage_is_rejected() {
    random_image 64K
    rejected 2 'image|usage' blkcache
    rejected 2 'mountpoint|usage' blkcache image
    rejected 2 'surplus|usage|argument' blkcache image mnt surplus
    rejected 2 'frobnicate' blkcache --frobnicate image mnt
    rejected 2 'Z' blkcache -Z image mnt
    rejected 2 '-o' blkcache image mnt -o
}
check wrong_usage_is_rejected

# The other options would each create a file if they got that far.
bad_options_are_rejected() {
    local option
    for option; do
        rejected 2 "${option%%=*}" \
            blkcache -o size=1M,log_file=log,pid_file=pid -o "$option" image mnt
    done
}
check bad_options_are_rejected frobnicate frobnicate=1 cache_siz=1M cache_size kernel_cache=maybe
check bad_options_are_rejected cache_size={,abc,1X,1MM,1.5.5M,-1M,nan,inf,0,63K,1000T}
check bad_options_are_rejected cache_size={18446744073709617152,16777217T,17179869185G}
check bad_options_are_rejected size={,abc,-1,8388608T,16777217T,99999999999999999999}
check bad_options_are_rejected k={,two,0,65,-1,1.5,2x,4294967298,18446744073709551618}
check bad_options_are_rejected io_depth={0,1025,deep,4294967297} readahead={far,-1,16777217T}
check bad_options_are_rejected dirty_ratio={101,-1,half} {dirty_expire,timeout,spin}={-1,soon}
check bad_options_are_rejected {dirty_expire,timeout,spin}=18446744073709551617
check bad_options_are_rejected {policy,write_mode,image_io,io_engine,log_level}={,other}
check bad_options_are_rejected {flush_on_close,zero_gaps}=maybe {log_file,pid_file}=
check bad_options_are_rejected name={,.,..,a/b} mode={abc,0999,-1} {uid,gid}={-2,4294967296}

an_overlong_name_is_rejected() {
    bad_options_are_rejected "name=$(printf '%0256d' 0)"
}
check an_overlong_name_is_rejected

an_unusable_image_is_rejected() {
    mkdir folder
    touch empty
    mkfifo pipe
    ln -s circle circle
    rejected 1 'missing.*no such file' blkcache "$@" missing mnt
    rejected 1 'missing.*no such file' blkcache "$@" -o size=1M missing/image mnt
    rejected 1 'folder.*directory' blkcache "$@" folder mnt
    rejected 1 'folder.*directory' blkcache "$@" -o ro folder mnt
    rejected 1 'empty.*empty' blkcache "$@" empty mnt
    rejected 1 'pipe' timeout 10 blkcache "$@" pipe mnt
    rejected 1 'pipe' timeout 10 blkcache "$@" -o ro pipe mnt
    rejected 1 'circle.*symbolic link' blkcache "$@" circle mnt
    rejected 1 'missing' blkcache "$@" -o log_file=log,pid_file=pid missing mnt
}
check an_unusable_image_is_rejected
check an_unusable_image_is_rejected -f

a_forbidden_image_is_rejected() {
    local limited=()
    if ((EUID == 0)); then
        limited=(setpriv --inh-caps=-all '--bounding-set=-dac_override,-dac_read_search')
    fi
    random_image 64K
    chmod 0 image
    rejected 1 'image.*permission denied' "${limited[@]}" blkcache -o ro image mnt
    chmod 400 image
    rejected 1 'image.*permission denied' "${limited[@]}" blkcache image mnt
}
check a_forbidden_image_is_rejected

a_missing_mountpoint_is_rejected() {
    random_image 64K
    rejected 1 'nowhere.*no such file' blkcache image nowhere
    rejected 1 'nowhere.*no such file' blkcache -o size=1M image nowhere
    rejected 1 'nowhere.*no such file' blkcache -o size=1M,log_file=log,pid_file=pid new nowhere
}
check a_missing_mountpoint_is_rejected

an_output_that_cannot_be_made_is_rejected() {
    random_image 64K
    rejected 1 'nowhere/file.*no such file' blkcache -o "$1=nowhere/file" image mnt
    rejected 1 'nowhere/file.*no such file' blkcache -o "$1=nowhere/file,size=1M" image mnt
    rejected 1 'nowhere/file.*no such file' blkcache -o "$1=nowhere/file,size=1M" new mnt
}
check an_output_that_cannot_be_made_is_rejected log_file
check an_output_that_cannot_be_made_is_rejected pid_file

an_output_over_the_image_is_rejected() {
    local path
    random_image 64K
    ln image hard
    ln -s image soft
    for path in image ./mnt/../image hard soft; do
        rejected 1 'image' blkcache -o "$1=$path" image mnt
        rejected 1 'image' blkcache -o "$1=$path,ro" image mnt
    done
    rejected 1 'image' blkcache -o "$1=new,size=1M" new mnt
    cmp image expected
}
check an_output_over_the_image_is_rejected log_file
check an_output_over_the_image_is_rejected pid_file

mounting_over_a_mount_is_rejected() {
    random_image 64K
    random_file other 64K
    mount_image cache_size=64K
    rejected 1 'mnt.*mount' blkcache other mnt
    cmp mnt/disk expected
}
check mounting_over_a_mount_is_rejected

blkcachectl_rejects_wrong_usage() {
    rejected 2 'command|usage' blkcachectl
    rejected 2 'frobnicate' blkcachectl frobnicate mnt
    rejected 2 'frobnicate' blkcachectl stats --frobnicate mnt
    rejected 2 'target|usage' blkcachectl flush
    rejected 2 'surplus|usage|argument|one' blkcachectl unmount mnt surplus
}
check blkcachectl_rejects_wrong_usage

blkcachectl_rejects_what_is_not_a_mount() {
    random_image 64K
    rejected 1 'nowhere.*no such file' blkcachectl "$1" nowhere
    rejected 1 'mnt.*not.*blkcache' blkcachectl "$1" mnt
    rejected 1 'image.*not.*blkcache' blkcachectl "$1" image
}
check blkcachectl_rejects_what_is_not_a_mount stats
check blkcachectl_rejects_what_is_not_a_mount flush
check blkcachectl_rejects_what_is_not_a_mount unmount

#!/usr/bin/env bash
# Bash completion offers the right words, and all that --help names.

# shellcheck source=tests/mount/support/lib.sh
source "$(dirname "$0")/../mount/support/lib.sh"
completion=$BLKCACHE_SOURCE/contrib/completion/blkcache.sh
# shellcheck source=contrib/completion/blkcache.sh
source "$completion"

# Prints the sorted offers for a line whose cursor is at its end.
offers() (
    set +e
    trap - ERR
    COMP_LINE=$1 COMP_POINT=${#1} COMP_WORDBREAKS=$' \t\n"\'><=;|&(:'
    "_${1%% *}"
    printf '%s\n' "${COMPREPLY[@]}" | sort | paste -sd ' '
)

# completes LINE OFFERS
completes() {
    expect "$(offers "$1")" = "$2"
}

# has_all LINE LEAST: each of at least LEAST words on standard input is offered.
has_all() {
    local name count=0 offered
    offered=" $(offers "$1") "
    while read -r name; do
        [[ $offered == *" $name "* ]] || fail "'$1' does not complete to $name"
        count=$((count + 1))
    done
    expect "$count" -ge "$2"
}

mount_options_and_their_values() {
    touch trace.log
    completes 'blkcache --f' --foreground
    completes 'blkcache -o dirty_' 'dirty_expire= dirty_ratio='
    completes 'blkcache image mnt -o ro,kern' ro,kernel_cache
    completes 'blkcache -oallow_o' -oallow_other
    completes 'blkcache -o cache_size=1G,pol' 1G,policy=
    completes 'blkcache -o warm' warm_file=
    completes 'blkcache -o policy=' 'adaptive arc clock lru lru-k'
    completes 'blkcache -o ro,write_mode=writet' writethrough
    completes 'blkcache -o zero_gaps=' 'all no yes'
    completes 'blkcache -o log_level=' 'debug error info warn'
    completes 'blkcache -o size=1.5' '1.5G 1.5K 1.5M 1.5T'
    completes 'blkcache -o warm_file=tr' trace.log
    completes 'blkcache -o format=' 'qcow2 raw vdi vhdx vmdk vpc'
    completes 'blkcache -o ca_file=tr' trace.log
    completes 'blkcache [ ' 'nbdkit qemu-nbd'
    completes 'blkcache [ nbdkit file file=tr' trace.log
    completes 'blkcache [ qemu-nbd -o cache' ''
    completes 'blkcache [ nbdkit memory 1G ] -o warm' warm_file=
    completes 'blkcache -o k=' ''
    completes 'blkcache -o unknown=' ''
    completes 'blkcache -o ro image m' mnt
}
check mount_options_and_their_values

commands_and_their_arguments() {
    touch trace.log
    completes 'blkcachectl ' 'drain flush grow inspect pin replay set stats unmount unpin warm'
    completes 'blkcachectl stats --' '--help --interval --json --prometheus --reset'
    completes 'blkcachectl stats --interval ' ''
    completes 'blkcachectl unmount --f' --force
    completes 'blkcachectl set mnt k=3 dirty_r' dirty_ratio=
    completes 'blkcachectl set mnt policy=c' clock
    completes 'blkcachectl set mnt io_' ''
    completes 'blkcachectl warm mnt 0 4' '4G 4K 4M 4T'
    completes 'blkcachectl unpin mnt 0 4' '4G 4K 4M 4T'
    completes 'blkcachectl grow mnt 2' '2G 2K 2M 2T'
    completes 'blkcachectl grow mnt 2G 2' ''
    completes 'blkcachectl replay --policy lru,o' lru,opt
    completes 'blkcachectl replay --format=c' cloudphysics
    completes 'blkcachectl replay --cache-size 1G,2G' 1G,2G
    completes 'blkcachectl replay --json t' trace.log
}
check commands_and_their_arguments

all_that_help_names_is_offered() {
    local command
    blkcache --help | grep -oP '^  (-\w, )?\K--[a-z-]+' | has_all 'blkcache -' 3
    grep -oP '^    \{"\K[a-z_]+(?=", (?!FLAG)[A-Z]+, FIELD)' "$BLKCACHE_SOURCE/src/daemon/options.c" |
        sed 's/$/=/' | has_all 'blkcache -o ' 22
    blkcachectl --help >help
    grep -oP '^  \K[a-z]+' help | tee commands | has_all 'blkcachectl ' 4
    while read -r command; do
        awk -v name="$command" \
            '/^  [^ ]/ { inside = $1 == name } inside && /^    --/ { print $1 }' help |
            tee -a flags | has_all "blkcachectl $command -" 0
    done <commands
    expect "$(wc -l <flags)" = "$(grep -cE '^ {3,8}--' help)"
    tr -s '\n ' ' ' <help | grep -oP ' set TARGET \S+ change \K[^;]+' | grep -oE '[a-z_]+' |
        sed '/^or$/d; s/$/=/' | has_all 'blkcachectl set mnt ' 9
    grep -rohP '\.name = "\K[a-z]+' "$BLKCACHE_SOURCE/src/trace" |
        has_all 'blkcachectl replay --format ' 5
    grep -rohP '\.name = "\K[a-z-]+' "$BLKCACHE_SOURCE/src/policy" |
        has_all 'blkcachectl replay --policy ' 6
}
check all_that_help_names_is_offered

# typed KEYS: the arguments, each in brackets, that an interactive bash makes of a line with tabs.
typed() {
    # shellcheck disable=SC2016 # for that shell
    printf '%s\n' "source ${completion@Q}" 'blkcachectl() { printf "[%s]" "$@" >typed; }' \
        'blkcache() { [[ $1 == --help ]] && command blkcache "$@" || blkcachectl "$@"; }' \
        "$1" exit | TERM=dumb INPUTRC=/dev/null HISTFILE='' bash --norc -i >/dev/null 2>&1
    cat typed
}

readline_makes_whole_arguments() {
    local place="$PWD/a mount:point"
    random_image 64K
    touch "$place" 'a log'
    start_daemon "$place" blkcache -f image "$place"
    expect "$(typed $'blkcache -o cache_s\t1G,pol\tcl\t,log_f\ta\\ l\t ima\t')" = \
        '[-o][cache_size=1G,policy=clock,log_file=a log][image]'
    expect "$(typed $'blkcachectl se\t'"$PWD"$'/a\twrite_\twritet\t')" = \
        "[set][$place][write_mode=writethrough]"
    expect "$(typed "blkcachectl flush '$PWD/a mount:"$'\t')" = "[flush][$place]"
    unmount "$place"
    await_exit 0
}
check readline_makes_whole_arguments

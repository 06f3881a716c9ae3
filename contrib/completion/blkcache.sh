# shellcheck shell=bash
# Bash completion for blkcache and blkcachectl. It needs nothing from the bash-completion package.
#
# The functions share these variables, which are local to the two entry points:
#   words  the words before the one at the cursor, without their quoting
#   word   the word at the cursor, likewise
#   fixed  how many of its characters readline will not replace: those up to a "=" or a ":"
#   stem   the start of the word that is settled, such as the earlier items of a list

# COMP_WORDS will not do: it keeps quotes, and breaks a list of options at each "=".
_blkcache_split_line() {
    local line=${COMP_LINE:0:COMP_POINT} character quote='' begun='' i
    for ((i = 0; i < ${#line}; i++)); do
        character=${line:i:1}
        if [[ $character == "$quote" ]]; then
            quote=
        elif [[ $character == \\ && $quote != \' ]]; then
            i=$((i + 1))
            word+=${line:i:1}
        elif [[ -n $quote ]]; then
            word+=$character
        elif [[ $character == [\"\'] ]]; then
            quote=$character
        elif [[ $character == [[:space:]] ]]; then
            [[ -z $begun ]] || words+=("$word")
            word='' begun='' fixed=0
            continue
        else
            word+=$character
            [[ $character != [=:] || $COMP_WORDBREAKS != *"$character"* ]] || fixed=${#word}
        fi
        begun=yes
    done
}

# Offers those of its arguments that can follow the stem.
_blkcache_offer() {
    local candidate
    for candidate; do
        candidate=$stem$candidate
        [[ $candidate != "$word"* ]] || COMPREPLY+=("${candidate:fixed}")
    done
    [[ ${COMPREPLY[0]-} != *= ]] || compopt -o nospace 2>/dev/null
    return 0
}

_blkcache_offer_paths() {
    compopt -o filenames 2>/dev/null
    _blkcache_offer "$@"
}

_blkcache_offer_files() {
    local files
    mapfile -t files < <(compgen -f -- "${word:${#stem}}")
    _blkcache_offer_paths "${files[@]}"
}

_blkcache_offer_targets() {
    local target
    while read -r target; do
        printf -v target %b "$target"
        _blkcache_offer_paths "$target"
    done < <(findmnt --raw --noheadings --types fuse.blkcache --output TARGET 2>/dev/null)
    # A relative path, or the file in a mountpoint.
    [[ ${#COMPREPLY[@]} != 0 || -z $word ]] || _blkcache_offer_files
}

# A number is completed with a unit.
_blkcache_offer_sizes() {
    [[ ! ${word:${#stem}} =~ ^[0-9.]+ ]] || _blkcache_offer "${BASH_REMATCH[0]}"{K,M,G,T}
}

_blkcache_skip_earlier_items() {
    [[ $word != *,* ]] || stem=${word%,*},
}

# Prints the lines that describe the mount options, from the blkcache beside the command typed.
_blkcache_option_lines() {
    local program=${words[0]%ctl}
    "${program/#\~\//$HOME/}" --help 2>/dev/null | grep -E '^  [a-z][a-z_]*[= ]'
}

_blkcache_offer_values_of() {
    local usage help choices
    read -r usage help < <(_blkcache_option_lines | grep -F -- "  $1=")
    case ${usage#*=} in
    PATH) _blkcache_offer_files ;;
    ACTION:TOKEN) ;; # only a refusal tells the token
    SIZE) _blkcache_offer_sizes ;;
    *\|*) IFS='|' read -r -a choices <<<"${usage#*=}" ;;
    *)
        # Such as "what to log: error, warn, info or debug [info]".
        [[ ! $help =~ :\ ([a-z0-9, -]+\ or\ [a-z0-9-]+) ]] ||
            IFS=', ' read -r -a choices <<<"${BASH_REMATCH[1]/ or / }"
        ;;
    esac
    _blkcache_offer "${choices[@]}"
}

# Completes NAME or NAME=VALUE. The arguments are the names, with "=" after those that take a value.
_blkcache_offer_setting() {
    local item=${word:${#stem}}
    if [[ $item == *=* ]]; then
        stem+=${item%%=*}=
        _blkcache_offer_values_of "${item%%=*}"
    else
        _blkcache_offer "$@"
    fi
}

_blkcache_offer_mount_options() {
    local names
    mapfile -t names < <(_blkcache_option_lines | grep -oE '^  [a-z_]+=?' | tr -d ' ')
    _blkcache_skip_earlier_items
    _blkcache_offer_setting "${names[@]}" allow_other allow_root auto_unmount noatime nodev noexec \
        nosuid rw
    compopt -o nospace 2>/dev/null # a comma may follow
    return 0
}

# True if the cursor is in a server's command, whose options are not ours.
_blkcache_is_in_brackets() {
    local each inside=1
    for each in "${words[@]}"; do
        [[ $each != '[' ]] || inside=0
        [[ $each != ']' ]] || inside=1
    done
    return $inside
}

_blkcache() {
    local words=() word='' fixed=0 stem=''
    COMPREPLY=()
    _blkcache_split_line
    if [[ ${words[-1]} == '[' && $word != */* ]]; then
        _blkcache_offer nbdkit qemu-nbd
    elif _blkcache_is_in_brackets; then
        [[ $word != *=* ]] || stem=${word%%=*}=
        _blkcache_offer_files
    elif [[ ${words[-1]} == -o || ${words[-1]} == -fo ]]; then
        _blkcache_offer_mount_options
    elif [[ $word == -o?* ]]; then
        stem=-o
        _blkcache_offer_mount_options
    elif [[ $word == -* ]]; then
        _blkcache_offer -f -o -h -V --foreground --help --version
    else
        _blkcache_offer_files
    fi
}

# Fails if the flag takes no value.
_blkcachectl_offer_value_of() {
    case $1 in
    --cache-size)
        _blkcache_skip_earlier_items
        _blkcache_offer_sizes
        ;;
    --policy)
        _blkcache_skip_earlier_items
        _blkcache_offer_values_of policy
        _blkcache_offer opt
        ;;
    --format) _blkcache_offer pages msr cloudphysics fio blkparse ;;
    --image | --svg) _blkcache_offer_files ;;
    --interval | --k) ;;
    *) return 1 ;;
    esac
}

_blkcachectl_offer_flags() {
    case ${words[1]} in
    stats) _blkcache_offer --json --prometheus --interval --reset ;;
    unmount) _blkcache_offer --force --no-drain ;;
    inspect) _blkcache_offer --json --verify ;;
    replay) _blkcache_offer --cache-size --policy --k --format --image --json --svg ;;
    esac
    _blkcache_offer --help
}

_blkcachectl_offer_operand() {
    local operands=0 i
    for ((i = 2; i < ${#words[@]}; i++)); do
        [[ ${words[i]} == -* || ${words[i - 1]} == --interval ]] || operands=$((operands + 1))
    done
    case ${words[1]}:$operands in
    replay:* | inspect:0) _blkcache_offer_files ;;
    *:0) _blkcache_offer_targets ;;
    warm:[12] | pin:[12] | unpin:[12] | grow:1) _blkcache_offer_sizes ;;
    set:*)
        _blkcache_offer_setting {cache_size,policy,k,write_mode,dirty_ratio,dirty_expire}= \
            {readahead,spin,log_level}=
        ;;
    esac
}

_blkcachectl() {
    local words=() word='' fixed=0 stem=''
    COMPREPLY=()
    _blkcache_split_line
    if [[ ${#words[@]} == 1 && $word == -* ]]; then
        _blkcache_offer -h -V --help --version
    elif [[ ${#words[@]} == 1 ]]; then
        _blkcache_offer stats flush drain set warm pin unpin grow unmount inspect replay
    elif [[ $word == --*=* ]]; then
        stem=${word%%=*}=
        _blkcachectl_offer_value_of "${word%%=*}" || true
    elif [[ $word == -* ]]; then
        _blkcachectl_offer_flags
    else
        _blkcachectl_offer_value_of "${words[-1]}" || _blkcachectl_offer_operand
    fi
}

complete -F _blkcache blkcache
complete -F _blkcachectl blkcachectl

#!/usr/bin/env bash
# Fails if a source file includes a folder above its own, or if two files need each other.
#
#   contrib/check-layers.sh BUILD-DIR
set -euo pipefail

build=$(realpath -e -- "${1:?usage: contrib/check-layers.sh BUILD-DIR}")
cd "$(dirname "${BASH_SOURCE[0]}")/../src"

# From the top. A folder may include itself and those after it. store/ is the interface that the
# folders below the pool implement, so it comes after them.
layers=(ctl umount lib replay daemon fuse control trace volume pool policy attach cachefile sched
    image store base)
# Only the first of each row may include what follows.
private=('fuse <(fuse[_.]|linux/fuse)' 'image/nbd <libnbd' 'image/http <curl/'
    'pool "pool/(?!pool\.h|stats\.h)'
    'pool/writeback "pool/writeback/internal')

status=0
complain() {
    echo "check-layers.sh: $*" >&2
    status=1
}

above=()
for layer in "${layers[@]}"; do
    for upper in "${above[@]}"; do
        ! grep -rsn "^#include \"$upper/" "$layer" || complain "$layer/ includes $upper/, above it"
    done
    above+=("$layer")
done
for folder in */; do
    [[ " ${layers[*]} " == *" ${folder%/} "* ]] || complain "$folder is no layer"
done
for row in "${private[@]}"; do
    read -r owner pattern <<<"$row"
    ! grep -rnP "^#include $pattern" . | grep -v "^\./$owner/" || complain "that is for $owner/ alone"
done

# Prints "USER PROVIDER" for each symbol that one object file takes from another.
calls() {
    find "$build/src" -name '*.o' -print0 | xargs -0 nm -A -g | awk '
        { sub(/:.*/, "", $1); sub(/.*\/src\//, "", $1); sub(/\.libs\//, "", $1) }
        $2 == "U" { needs[$1 " " $3] }
        $2 != "U" && $3 != "main" { provider[$3] = $1 }
        END { for (pair in needs) if (split(pair, part) && part[2] in provider)
                  print part[1], provider[part[2]] }'
}
edges=$(calls)
[[ -n $edges ]] || complain "$build has no object files"
tsort <<<"$edges" >/dev/null || complain "the files named above need each other"
exit "$status"

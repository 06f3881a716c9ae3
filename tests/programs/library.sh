#!/usr/bin/env bash
# The installed library works from C and C++ through pkg-config alone, and exports only its API.
# shellcheck source=tests/programs/common.sh
source "$(dirname "$0")/common.sh"

require pkg-config
require "${CXX%% *}"
# Only these parts, which are built already: other tests are running from the same folder.
env -u MAKEFLAGS make -s -C "$BLKCACHE_BUILD" DESTDIR="$scratch/root" \
    install-libLTLIBRARIES install-pkgincludeHEADERS install-pkgconfigDATA \
    install-man3 install-exampleDATA install-data-local >/dev/null
example=$(find root -name counter.c)
library=$(find root -name libblkcache.so)
LD_LIBRARY_PATH=$scratch/$(dirname "$library")
PKG_CONFIG_PATH=$scratch/$(dirname "$(find root -name blkcache.pc)")
export LD_LIBRARY_PATH PKG_CONFIG_PATH PKG_CONFIG_SYSROOT_DIR=$scratch/root
export PKG_CONFIG_ALLOW_SYSTEM_CFLAGS=1 PKG_CONFIG_ALLOW_SYSTEM_LIBS=1

read -r -a flags <<<"$CFLAGS -Wall -Wextra -Werror $(pkg-config --cflags --libs blkcache)"
read -r -a cc <<<"$CC"
read -r -a cxx <<<"$CXX"
"${cc[@]}" -std=c99 "$example" -o from-c "${flags[@]}"
"${cxx[@]}" -x c++ "$example" -o from-c++ "${flags[@]}"
same "the example, as C" "$(./from-c image)" "run 1"
same "the example, as C++" "$(./from-c++ image)" "run 2"

exports=$(nm -D --defined-only "$library" | awk '$2 != "A" { sub(/@.*/, "", $3); print $3 }' | sort)
same "each function has its name in the manual" "$exports" \
    "$(find -L root -name 'bc_*.3' -type f -printf '%f\n' | sed 's/\.3$//' | sort)"
same "the exports are the header's functions" "$exports" \
    "$(grep -oP '^[a-z].* \Kbc_[a-z_]+(?=\()' "$BLKCACHE_SOURCE/include/blkcache/blkcache.h" |
        grep -v bc_log_fn | sort)"
same "it does not link libfuse" "$(readelf -d "$library" | grep -c 'NEEDED.*fuse')" 0

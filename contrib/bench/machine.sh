# shellcheck shell=bash
# Describes the machine and the versions that a run used.

# Set by run.sh.
declare bench_dir build baseline rounds milliseconds
declare -a extra_options

# The first thing that looks like a version in a program's --version.
version_of() {
    "$1" --version 2>&1 | awk '!found && match($0, /[0-9]+(\.[0-9]+)+/) {
        print substr($0, RSTART, RLENGTH); found = 1 }' || true
}

# The value of a variable in the build's Makefile.
build_variable() {
    sed -n "s/^$1 = //p" "$build/Makefile"
}

describe_baseline() {
    local build=$baseline
    if [[ -z $baseline ]]; then
        echo none
    else
        echo "$(git -C "$baseline" describe --always --dirty 2>/dev/null || echo "$baseline")," \
            "$(build_variable CFLAGS)"
    fi
}

# Prints rows of a name and a value. The current folder is the scratch folder.
describe_machine() {
    local commit compiler hypervisor program
    commit=$(git -C "$bench_dir" describe --always --dirty 2>/dev/null || true)
    compiler=$(build_variable CC)
    hypervisor=$(lscpu | sed -n 's/^Hypervisor vendor: *//p')
    printf '%s\t%s\n' \
        Processors "$(nproc) × $(lscpu | sed -n 's/^Model name: *//p' | paste -s -d /)" \
        Hypervisor "${hypervisor:-none}" \
        Memory "$(awk '$1 == "MemTotal:" { printf "%.1f GiB", $2 / 2^20 }' /proc/meminfo)" \
        Kernel "$(uname -srm)" \
        "Images on" "$(findmnt --noheadings --first-only --output FSTYPE --target .)" \
        "Load at the start" "$(cut -d ' ' -f 1 /proc/loadavg)" \
        Rounds "$rounds, of $milliseconds ms a job" \
        "Large cache" "$(large_cache_size)" \
        blkcache "$(version_of "$build/blkcache")${commit:+ ($commit)}" \
        Baseline "$(describe_baseline)" \
        "Extra options" "${extra_options[*]:-none}" \
        Compiler "$compiler $(version_of "${compiler##* }"), $(build_variable CFLAGS)" \
        libfuse "$(pkg-config --modversion fuse3)"
    for program in fio qemu-storage-daemon nbdkit nbdfuse rclone s3backer; do
        printf '%s\t%s\n' "$program" "$(version_of "$program")"
    done
}

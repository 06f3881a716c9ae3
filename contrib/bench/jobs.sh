# shellcheck shell=bash
# shellcheck disable=SC2034 # the scripts that source this file read its variables
# The jobs, and how one is run on the current contender's file.

declare -A job_titles job_arguments job_units

# define_job NAME TITLE [FIO-ARGUMENT]...
define_job() {
    job_titles[$1]=$2
    job_arguments[$1]=${*:3}
    # One request of 1 MiB a second is 1 MiB/s.
    [[ ${*:3} == *--bs=1M* ]] && job_units[$1]=MiB/s || job_units[$1]=IOPS
}

define_job read-1 "4 KiB random read, depth 1" --rw=randread
define_job read-32 "4 KiB random read, depth 32" --rw=randread --ioengine=libaio --iodepth=32
define_job read-seq "1 MiB sequential read" --rw=read --bs=1M
define_job read-seq-2 "1 MiB sequential read, 2 jobs at depth 4" \
    --rw=read --bs=1M --ioengine=libaio --iodepth=4 --numjobs=2
define_job write-1 "4 KiB random write, depth 1" --rw=randwrite
define_job write-32 "4 KiB random write, depth 32" --rw=randwrite --ioengine=libaio --iodepth=32
define_job write-seq "1 MiB sequential write" --rw=write --bs=1M
define_job mix-4 "4 KiB random 70/30 mix, 4 jobs" --rw=randrw --rwmixread=70 --numjobs=4

define_job cold-seq "Cold sequential 4 KiB read, depth 1" --rw=read
define_job cold-random "Cold 4 KiB random read, depth 32" \
    --rw=randread --ioengine=libaio --iodepth=32
# The fixed centre and the fresh seed give each run the same hot pages in a new order, so that the
# measured run does not replay the one that warmed the cache.
define_job zipf "Zipf 1.1, 70/30 mix, depth 16, warm" --rw=randrw --rwmixread=70 \
    --ioengine=libaio --iodepth=16 --random_distribution=zipf:1.1:0.5 --randrepeat=0
define_job dd "dd of 2,048 4 KiB blocks, with fsync"

define_job threads-1 "One thread"
define_job threads-2 "Two threads"
job_units+=([threads-1]=hits/s [threads-2]=hits/s)

# Set by run.sh and start_contender.
declare milliseconds file direct

# fio_figure JQ-FILTER: from the results of the last fio.
fio_figure() {
    sed -n '/^{/,$p' fio.json | jq -r "$1"
}

# run_fio ARGUMENT...: sets "requests", and "rate" in requests a second. The file may be an NBD URI.
run_fio() {
    local target=(--filename="$file" --direct="$direct" --allow_file_create=0)
    [[ $file != nbd*://* ]] || target=(--ioengine=nbd --uri="$file")
    # Left to itself, fio would drop the file's pages from the page cache before a buffered job.
    bounded fio --name=job --invalidate=0 --ioengine=psync --bs=4k --group_reporting \
        --disk_util=0 --output-format=json --output=fio.json "$@" "${target[@]}"
    local figures
    figures=$(fio_figure '.jobs[0] | select(.error == 0) |
        [.read.total_ios + .write.total_ios, .read.iops + .write.iops] | @tsv')
    read -r requests rate <<<"$figures"
    ((${requests:-0} > 0)) || die "fio completed no request: $*"
}

# run_job NAME [FIO-ARGUMENT]...: ends at the time limit, or once it has covered the file. It
# touches no block twice, unless it is given --time_based or a skewed distribution.
run_job() {
    local arguments
    read -r -a arguments <<<"${job_arguments[$1]}"
    run_fio "${arguments[@]}" --runtime="${milliseconds}ms" "${@:2}"
}

# run_dd SOURCE: sets "requests" and "rate" likewise.
run_dd() {
    local microseconds
    requests=2048
    microseconds=$(microseconds_taken dd if="$1" of="$file" bs=4k count=$requests oflag=direct \
        conv=notrunc,fsync status=none)
    rate=$(calculate "$requests * 1e6 / $microseconds")
}

# Reads the whole file, opened as the jobs will open it, so that its cache then holds every page.
warm_file() {
    local flags=()
    ((direct == 0)) || flags=(iflag=direct)
    bounded dd if="$file" of=/dev/null bs=1M "${flags[@]}" status=none
}

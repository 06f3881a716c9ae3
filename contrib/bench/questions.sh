# shellcheck shell=bash
# shellcheck disable=SC2154 # the scripts share their variables
# What the documentation shows of a run. publish.sh provides:
#
#   question NAME TITLE COLUMN...   starts a table and its chart. A column is ROLE:HEADING.
#   answer TITLE ROWS...            adds a job, with a word for each column. The word lists rows, as
#                                   SECTION/JOB/CONTENDER, of which the fastest is shown.
#   headline TITLE                  also puts the last job into the README
#
# The first column has the role "ours". It is held against the better of the columns with the roles
# "uncached" and "peer". One with the role "reference" is only shown.

# rows_of SECTION/JOB CONTENDER...
rows_of() {
    local contenders=("${@:2}")
    echo "${contenders[@]/#/$1/}"
}

ask_about_hits() {
    local job
    question hits "Hits in memory, over a local disk" \
        ours:blkcache "uncached:No cache" "peer:Best other cache"
    for job in read-1 read-32 write-32 read-seq; do
        answer "${job_titles[$job]}" hits/$job/{blkcache,image-direct} \
            "$(rows_of hits/$job "${peers[@]}")"
        [[ $job != read-32 ]] || headline "Cached 4 KiB random read, depth 32, direct"
    done
    answer "Depth 1, against buffered reads" hits/read-1/{blkcache,image-direct,image-cached}
    headline "Cached 4 KiB random read of a local file, depth 1"
    answer "The same, with kernel_cache" kernel-cache/read-1/blkcache-kernel '' \
        kernel-cache/read-1/image-cached
}

ask_about_a_server() {
    local job uncached
    question server "An NBD server 1 ms away" \
        ours:blkcache "uncached:No cache" "peer:Best other cache"
    for job in cold-seq zipf dd cold-random; do
        # dd needs a file, which nbdfuse makes of the same server.
        [[ $job == dd ]] && uncached=slow/dd/uncached || uncached=remote/$job/fio-nbd
        answer "${job_titles[$job]}" remote/$job/blkcache "$uncached" \
            "$(rows_of remote/$job "${remote_peers[@]}")"
        [[ $job == @(dd|cold-seq) ]] || headline "${job_titles[$job]}, server 1 ms away"
    done
}

ask_about_a_cache_file() {
    local job peer
    question file "A cache file, with the server 20 ms away" "ours:With a cache file" \
        uncached:Without "peer:Best other cache" "reference:Ignoring fsync" "reference:Local file"
    for job in sync-write sqlite warmed-read burst; do
        [[ $job == burst ]] && peer=nbdkit-1M || peer=nbdkit-4K
        if [[ $job == warmed-read ]]; then
            # A read has no fsync to ignore, so all count as alternatives.
            answer "${job_titles[$job]}" file/$job/blkcache{-file,} \
                "$(rows_of file/$job $peer "${fsync_ignorers[@]}")" '' file/$job/local-file
        else
            answer "${job_titles[$job]}" file/$job/{blkcache-file,blkcache,$peer} \
                "$(rows_of file/$job "${fsync_ignorers[@]}")" file/$job/local-file
        fi
        [[ $job != @(sync-write|sqlite) ]] ||
            headline "${job_titles[$job]}, cache file, server 20 ms away"
    done
}

ask_about_distance() {
    local job
    question far "One caller, with the server 20 ms away" \
        ours:blkcache "uncached:No cache" "peer:Best other cache" "reference:No cache, depth 32"
    answer "${job_titles[stream-read]}" far-20/stream-read/{blkcache,fio-nbd,nbdkit-1M,fio-nbd-32}
    headline "${job_titles[stream-read]}, server 20 ms away"
    answer "${job_titles[stream-write]}" far-20/stream-write/{blkcache,fio-nbd} '' \
        far-20/stream-write/fio-nbd-32
    for job in stride backward; do
        answer "${job_titles[$job]}" far-20/$job/{blkcache,fio-nbd,nbdkit-1M} ''
    done
    answer "${job_titles[partial]}" far-20/partial/{blkcache,fio-nbd} '' ''
    answer "${job_titles[tree]}" far-20/tree/{blkcache,uncached} \
        "$(rows_of far-20/tree nbdkit-{64K,256K,1M})" ''
    headline "${job_titles[tree]}, server 20 ms away"
}

ask_about_a_url() {
    local job
    question http "An object on a web server 20 ms away" \
        ours:blkcache "reference:nbdkit curl, nbdfuse" "peer:Best alternative"
    answer "${job_titles[stream-read]}" http/stream-read/{blkcache,nbdkit-curl} \
        "$(rows_of http/stream-read nbdkit-curl "${url_stream_peers[@]}")"
    headline "${job_titles[stream-read]}, web server 20 ms away"
    for job in url-random-1 url-random-32; do
        answer "${job_titles[$job]}" http/$job/{blkcache,nbdkit-curl} \
            "$(rows_of http/$job nbdkit-curl "${url_random_peers[@]}")"
        [[ $job != *-32 ]] || headline "Cold ${job_titles[$job]}, web server 20 ms away"
    done
}

ask_about_misses() {
    local job
    question near "Misses, over a fast local disk" ours:blkcache "uncached:No cache"
    for job in read-1 read-32 miss-write-32 sync-write; do
        answer "${job_titles[$job]}" near/$job/{blkcache,image-direct}
    done
}

ask_questions() {
    ask_about_a_url
    ask_about_a_cache_file
    ask_about_distance
    ask_about_a_server
    ask_about_hits
    ask_about_misses
}

cost_rows() {
    cost "Peak memory with a 64M cache" MiB memory/1T-64M/blkcache/peak_mib
    cost "Peak memory with a 640M cache" MiB memory/1T-640M/blkcache/peak_mib
    cost "Processor time for a hit at depth 32" µs hits/read-32/blkcache/cpu_us
    cost "Processor time for a hit at depth 1" µs hits/read-1/blkcache/cpu_us
    cost "Processor time when idle" µs/s idle/idle/blkcache/cpu_us_per_s
    cost "Mounting a 1T image" ms mount/large-image/blkcache/mount_ms
    cost "Peak memory with a 256M cache and a 20G cache file" MiB \
        recovery/20G/blkcache-file/peak_mib
    cost "Recovering that file after a kill" ms recovery/20G/blkcache-file/recovery_ms
    cost "Cached pages that are fetched again after a kill" % \
        kill/all-read/blkcache-file/fetched_percent
}

describe_run() {
    echo "Measured with blkcache ${machine[blkcache]} on ${machine[Processors]}" \
        "(hypervisor: ${machine[Hypervisor]}), ${machine[Memory]} of memory, ${machine[Kernel]}" \
        "and ${machine[Images on]}; fio ${machine[fio]}, nbdkit ${machine[nbdkit]}," \
        "QEMU ${machine[qemu-storage-daemon]}, rclone ${machine[rclone]} and" \
        "s3backer ${machine[s3backer]}. Rounds: ${machine[Rounds]}." | fold -s -w 100 | sed 's/ $//'
}

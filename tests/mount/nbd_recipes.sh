#!/usr/bin/env bash
# The manual's recipes for NBD servers work a second time too.

# shellcheck source=tests/mount/support/nbd.sh
source "$(dirname "$0")/support/nbd.sh"

root=$(realpath "$(dirname "$0")/../..")

# A file stands in for the web server.
the_http_recipe_works_twice() {
    local recipe
    recipe=$(sed -n '/^### HTTP/,/^### S3/s/^    //p' "$root/docs/remote-images.md")
    [[ $recipe == *'curl http://server.example/disk.img'* ]] || fail "the recipe has changed"
    random_backing 1M
    for _ in 1 2; do
        bash -e <<<"${recipe/curl http:\/\/server.example\/disk.img/--pidfile pid file backing}"
        await test -s pid
        adopt pid
        cmp mnt/disk expected
        blkcachectl unmount mnt
        kill "$adopted"
        await exited "$adopted"
        rm pid
    done
}
check the_http_recipe_works_twice

# example_line PATTERN: the line of the warm start in blkcache(1) that matches.
example_line() {
    sed -n '/^Cache a qcow2 file through/,/^\.SH/{s/\\-/-/g;s/\\(aq/'\''/g;p}' "$root/man/blkcache.1" |
        grep -- "$1" | sed -n 1p
}

the_warm_start_works_twice() {
    require qemu-img qemu-nbd
    bash -c "$(example_line '^qemu-img ')" >/dev/null
    bash -c "$(example_line '^qemu-nbd ') --pid-file \"\$PWD/pid\""
    adopt pid
    for _ in 1 2; do
        bash -c "$(example_line '^blkcache ')"
        read_at mnt/disk 0 "$PAGE" | cmp -n "$PAGE" - /dev/zero
        blkcachectl unmount mnt
    done
    kill "$adopted"
    await exited "$adopted"
}
check the_warm_start_works_twice

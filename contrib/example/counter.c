/*
 * Counts its own runs in the first page of an image, which it creates if need be.
 *
 *     cc counter.c $(pkg-config --cflags --libs blkcache) -o counter && ./counter counter.img
 */
#include <blkcache/blkcache.h>

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static void print_log(void *context, enum bc_log_level level, const char *message)
{
    (void)context;
    if (level <= BC_LOG_WARN) {
        fprintf(stderr, "counter: %s\n", message);
    }
}

static int count_run(struct bc_pool *pool, uint64_t *runs)
{
    BC_WRITE_GUARD(guard); /* unlatched, unpinned and marked dirty when this function returns */
    const int error = bc_write_guard_fetch(&guard, pool, 0);

    if (error == 0) {
        memcpy(runs, guard.data, sizeof *runs);
        ++*runs;
        memcpy(guard.data, runs, sizeof *runs);
    }
    return error;
}

int main(int argc, char **argv)
{
    struct bc_config config = BC_CONFIG_INIT;
    struct bc_pool *pool = NULL;
    uint64_t runs = 0;

    if (argc != 2) {
        fputs("usage: counter IMAGE\n", stderr);
        return 2;
    }
    config.cache_bytes = 1 << 20;
    config.image_bytes = BC_PAGE_SIZE;
    config.log = print_log;
    if (bc_pool_open(argv[1], &config, &pool) != 0) {
        return 1;
    }
    const int count_error = count_run(pool, &runs);
    const int close_error = bc_pool_close(pool); /* puts the page on stable storage */
    if (count_error != 0 || close_error != 0) {
        fprintf(stderr, "counter: %s\n", strerror(count_error != 0 ? -count_error : -close_error));
        return 1;
    }
    printf("run %" PRIu64 "\n", runs);
    return 0;
}

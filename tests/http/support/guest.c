/*
 * guest URL CA-FILE EXPECTED: a program that has the library read one URL in several threads at
 * once, each with pools of its own, and checks that the process is left as it was.
 */
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <blkcache/blkcache.h>

enum {
    THREADS = 3,
    ROUNDS = 2,
    PAGES = 8
};

static void check_page(struct bc_pool *pool, int expected, uint64_t number)
{
    char bytes[BC_PAGE_SIZE];
    BC_READ_GUARD(guard);

    if (pread(expected, bytes, sizeof bytes, (off_t)(number * BC_PAGE_SIZE)) != sizeof bytes ||
        bc_read_guard_fetch(&guard, pool, number) != 0 ||
        memcmp(guard.data, bytes, sizeof bytes) != 0) {
        errx(EXIT_FAILURE, "page %d is wrong", (int)number);
    }
}

static void *read_url(void *argument)
{
    char *const *const argv = argument;
    const int expected = open(argv[3], O_RDONLY);
    struct bc_config config = BC_CONFIG_INIT;
    sigset_t blocked;

    config.flags = BC_OPEN_READ_ONLY;
    config.ca_file = argv[2];
    for (int round = 0; round < ROUNDS; round++) {
        struct bc_pool *pool = NULL;

        if (bc_pool_open(argv[1], &config, &pool) != 0) {
            errx(EXIT_FAILURE, "cannot open the URL");
        }
        for (uint64_t number = 0; number < PAGES; number++) {
            check_page(pool, expected, number);
        }
        if (bc_pool_close(pool) != 0) {
            errx(EXIT_FAILURE, "cannot close the pool");
        }
    }
    close(expected);
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    if (sigismember(&blocked, SIGPIPE)) {
        errx(EXIT_FAILURE, "SIGPIPE is left blocked");
    }
    return NULL;
}

static int count_descriptors(void)
{
    DIR *const folder = opendir("/proc/self/fd");
    int count = 0;

    if (folder == NULL) {
        err(EXIT_FAILURE, "/proc/self/fd");
    }
    while (readdir(folder) != NULL) {
        count++;
    }
    closedir(folder);
    return count;
}

int main(int argc, char **argv)
{
    const int descriptors = count_descriptors();
    pthread_t threads[THREADS];

    if (argc != 4) {
        errx(2, "usage: guest URL CA-FILE EXPECTED");
    }
    for (int i = 0; i < THREADS; i++) {
        if (pthread_create(&threads[i], NULL, read_url, argv) != 0) {
            errx(EXIT_FAILURE, "cannot start a thread");
        }
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
    }
    if (count_descriptors() != descriptors || signal(SIGPIPE, SIG_DFL) != SIG_DFL) {
        errx(EXIT_FAILURE, "a descriptor is left open, or SIGPIPE's action has changed");
    }
    return EXIT_SUCCESS;
}

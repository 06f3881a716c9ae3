/*
 * Lets a script use the shared library: driver STEP...
 *
 *   FIELD=VALUE  sets a field for the pools that are opened later; ro=1 sets that flag
 *   open IMAGE   the steps that follow are for this pool, until close returns to the one before
 *   close, sync, stats, dump (every page, to standard output), die (by SIGKILL)
 *   write PAGE TEXT, new TEXT, read PAGE, run SHELL-COMMAND
 *
 * The first failure ends it, with status 1.
 */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <blkcache/blkcache.h>

#define MAX_POOLS 4
#define MAX_TEXTS 8

static struct bc_config config = BC_CONFIG_INIT;
static struct bc_pool *pools[MAX_POOLS];
static size_t open_pools;

static void print_message(void *context, enum bc_log_level level, const char *message)
{
    (void)context;
    if (level <= BC_LOG_INFO) {
        fprintf(stderr, "%s\n", message);
    }
}

static bool set_field(const char *name, const char *value)
{
    const uint64_t number = strtoull(value, NULL, 10);

#define FIELD(field, from)                                                                         \
    if (strncmp(name, #field "=", sizeof #field) == 0) {                                           \
        config.field = (from);                                                                     \
        return true;                                                                               \
    }
    FIELD(cache_bytes, number)
    FIELD(image_bytes, number)
    FIELD(cache_file_size, number)
    FIELD(timeout_ms, number)
    FIELD(cache_file, value)
    FIELD(write_mode, value)
    FIELD(recover, value)
    FIELD(ca_file, value)
#undef FIELD
    config.flags = strcmp(name, "ro=1") == 0 ? BC_OPEN_READ_ONLY : BC_OPEN_CREATE;
    return strcmp(name, "ro=1") == 0 || strcmp(name, "create=1") == 0;
}

/* With copies of the texts that are gone after the call. */
static int open_pool(const char *image)
{
    struct bc_config brief = config;
    const char **const texts[] = {&image, &brief.cache_file, &brief.write_mode, &brief.recover,
                                  &brief.ca_file};
    char *copies[MAX_TEXTS] = {0};

    for (size_t i = 0; i < sizeof texts / sizeof *texts; i++) {
        *texts[i] = copies[i] = *texts[i] != NULL ? strdup(*texts[i]) : NULL;
    }
    const int error = bc_pool_open(image, &brief, &pools[open_pools]);

    for (size_t i = 0; i < MAX_TEXTS; i++) {
        free(copies[i]);
    }
    open_pools += error == 0;
    return error;
}

static int print_pages(struct bc_pool *pool, uint64_t first, uint64_t end)
{
    BC_READ_GUARD(guard);
    int error = 0;

    for (uint64_t page = first; page < end && error == 0; page++) {
        if ((error = bc_read_guard_fetch(&guard, pool, page)) == 0) {
            fwrite(guard.data, 1, BC_PAGE_SIZE, stdout);
        }
    }
    return error;
}

static int write_page(struct bc_pool *pool, const char *number, const char *text)
{
    uint64_t page = number != NULL ? strtoull(number, NULL, 10) : 0;
    uint8_t *data = NULL;
    const int error =
        number != NULL ? bc_pool_fetch(pool, page, &data) : bc_pool_new(pool, &page, &data);

    if (error != 0) {
        return error;
    }
    for (size_t i = 0; text[i] != '\0'; i++) {
        data[i] = (uint8_t)text[i];
    }
    return bc_pool_unpin(pool, page, true);
}

static int print_stats(struct bc_pool *pool)
{
    struct bc_stats stats;
    const int error = bc_pool_stats(pool, &stats, sizeof stats);

    fprintf(stderr, "pages_read=%llu cache_file_hits=%llu cache_file_dirty_bytes=%llu\n",
            (unsigned long long)stats.pages_read, (unsigned long long)stats.cache_file_hits,
            (unsigned long long)stats.cache_file_dirty_bytes);
    return error;
}

/* Moves *words on to the step's last word. */
static int take_step(char ***words)
{
    const char *const step = **words;
    struct bc_pool *const pool = open_pools > 0 ? pools[open_pools - 1] : NULL;

    if (strchr(step, '=') != NULL) {
        return set_field(step, strchr(step, '=') + 1) ? 0 : -1;
    }
    if (strcmp(step, "open") == 0) {
        return open_pool(*++*words);
    }
    if (strcmp(step, "close") == 0) {
        open_pools--;
        return bc_pool_close(pool);
    }
    if (strcmp(step, "write") == 0) {
        *words += 2;
        return write_page(pool, (*words)[-1], **words);
    }
    if (strcmp(step, "read") == 0) {
        const uint64_t page = strtoull(*++*words, NULL, 10);

        return print_pages(pool, page, page + 1);
    }
    /* NOLINTBEGIN(cert-env33-c): the script's own command */
    return strcmp(step, "new") == 0     ? write_page(pool, NULL, *++*words)
           : strcmp(step, "dump") == 0  ? print_pages(pool, 0, bc_pool_page_count(pool))
           : strcmp(step, "sync") == 0  ? bc_pool_sync(pool)
           : strcmp(step, "stats") == 0 ? print_stats(pool)
           : strcmp(step, "run") == 0   ? -(system(*++*words) != 0)
           : strcmp(step, "die") == 0   ? raise(SIGKILL)
                                        : -1;
    /* NOLINTEND(cert-env33-c) */
}

int main(int argc, char **argv)
{
    int error = 0;

    config.log = print_message;
    for (char **words = argv + 1; words < argv + argc && error == 0; words++) {
        const char *const step = *words;

        if ((error = take_step(&words)) != 0) {
            fprintf(stderr, "%s: %s\n", step, strerror(-error));
        }
    }
    while (open_pools > 0) {
        bc_pool_close(pools[--open_pools]);
    }
    return error == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

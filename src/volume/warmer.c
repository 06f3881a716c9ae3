#include "config.h"

#include "volume/warmer.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"
#include "base/wait.h"
#include "volume/warm_file.h"

struct warmer {
    struct bc_pool *pool;
    const struct logger *logger;
    struct place_of_file place;
    bool may_save;
    pthread_t thread;
    bool has_thread;
    _Atomic bool interrupted;
    struct deadline deadline;

    /* The thread's, while there is one. The list is freed once it has been dealt with. */
    struct warm_list list;
    uint32_t loaded;
};

static void warn(const struct warmer *warmer, enum warm_verdict verdict, const char *outcome)
{
    static const char *const complaints[] = {
        [WARM_EMPTY] = "is empty",
        [WARM_DAMAGED] = "is damaged",
        [WARM_NEWER] = "is of a later version, or damaged",
        [WARM_OTHER_IMAGE] = "is from a larger image",
        [WARM_NO_MEMORY] = "does not fit in memory",
        [WARM_FOREIGN] = "is no warm file, and will not be overwritten",
        [WARM_UNREADABLE] = "will not be overwritten, and cannot be read: ",
    };

    log_message(warmer->logger, BC_LOG_WARN, "warm_file=%s %s%s; %s", warmer->place.file,
                complaints[verdict], verdict == WARM_UNREADABLE ? strerror(errno) : "", outcome);
}

int warmer_create(const char *path, struct bc_pool *pool, const struct logger *logger,
                  struct warmer **created, struct failure *failure)
{
    struct warmer *const warmer = calloc(1, sizeof *warmer);

    if (warmer == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    *created = warmer;
    warmer->pool = pool;
    warmer->logger = logger;
    warmer->list.image_bytes = store_bytes(pool_store(pool));
    replace_find_place(path, &warmer->place);

    const enum warm_verdict verdict =
        warm_file_read(warmer->place.file, pool_read_config(pool).frames, &warmer->list);
    if (verdict == WARM_MISSING && access(warmer->place.folder, W_OK | X_OK) != 0) {
        const int error = errno;

        return FAIL(failure, -error, "warm_file=%s: cannot create it: %s", path, strerror(error));
    }
    if (verdict != WARM_GOOD && verdict != WARM_MISSING) {
        warn(warmer, verdict, "starting cold");
    }
    warmer->may_save = verdict < WARM_FOREIGN;
    return 0;
}

static void *load(void *argument)
{
    struct warmer *const warmer = argument;
    struct warm_list *const list = &warmer->list;
    const uint64_t start = monotonic_now();
    int result = 0;

    pages_sort(list->pages, list->count);
    while (warmer->loaded < list->count && result >= 0 && !warmer->interrupted) {
        warmer->deadline.since = 0;
        result = pool_warm(warmer->pool, list->pages + warmer->loaded, list->count - warmer->loaded,
                           WARM_SPARE_FRAMES, &warmer->deadline);
        warmer->loaded += result > 0 ? (uint32_t)result : 0;
        /* A server that is away may well be back later. A disk that fails is best left alone. */
        result =
            result == -EIO && store_status(pool_store(warmer->pool), IO_READ, INVALID_PAGE).absent
                ? 0
                : result;
    }
    if (warmer->interrupted) {
        return NULL;
    }
    const bool failed = result < 0 && result != -ENOSPC;
    log_message(warmer->logger, failed ? BC_LOG_WARN : BC_LOG_INFO,
                "warm start: loaded %" PRIu32 " of %" PRIu32 " pages in %.1f seconds%s%s",
                warmer->loaded, list->count, (double)(monotonic_now() - start) / (double)SECOND,
                result < 0 ? "; then: " : "",
                result < 0 ? failed ? strerror(-result) : "the cache was full" : "");
    if (!failed) {
        free(list->pages);
        *list = (struct warm_list){.image_bytes = list->image_bytes};
        warmer->loaded = 0;
    }
    return NULL;
}

void warmer_start(struct warmer *warmer)
{
    if (warmer != NULL && warmer->list.count > 0) {
        const int error = thread_start(&warmer->thread, "bc-warmer", load, warmer);

        warmer->has_thread = error == 0;
        if (error != 0) {
            log_message(warmer->logger, BC_LOG_WARN, "starting cold: %s", strerror(-error));
        }
    }
}

void warmer_interrupt(struct warmer *warmer)
{
    if (warmer != NULL) {
        warmer->interrupted = true;
        pool_cancel(warmer->pool, &warmer->deadline);
    }
}

static void join(struct warmer *warmer)
{
    warmer_interrupt(warmer);
    if (warmer->has_thread) {
        pthread_join(warmer->thread, NULL);
        warmer->has_thread = false;
    }
}

/* A mount that ends before it is warm passes on the pages that it did not get to. */
static void add_unloaded(const struct warmer *warmer, struct warm_list *list)
{
    const uint32_t frames = pool_read_config(warmer->pool).frames;

    for (uint32_t i = warmer->loaded; i < warmer->list.count && list->count < frames; i++) {
        if (!pool_holds(warmer->pool, warmer->list.pages[i])) {
            list->pages[list->count++] = warmer->list.pages[i];
        }
    }
}

void warmer_save(struct warmer *warmer)
{
    if (warmer == NULL || !warmer->may_save) {
        return;
    }
    join(warmer);

    /* Something else may have taken the name since the mount began. */
    const enum warm_verdict verdict = warm_file_identify(warmer->place.file);
    if (verdict >= WARM_FOREIGN) {
        warn(warmer, verdict, "the next start will be cold");
        return;
    }
    struct warm_list list = {.image_bytes = store_bytes(pool_store(warmer->pool))};
    int error = -ENOMEM;

    if ((list.pages = pool_rank_pages(warmer->pool, &list.count)) != NULL) {
        add_unloaded(warmer, &list);
        error = warm_file_write(&warmer->place, &list);
    }
    free(list.pages);
    if (error != 0) {
        log_message(warmer->logger, BC_LOG_WARN, "warm_file=%s: cannot write it: %s",
                    warmer->place.file, strerror(-error));
    }
}

void warmer_destroy(struct warmer *warmer)
{
    if (warmer != NULL) {
        join(warmer);
        free(warmer->list.pages);
        free(warmer);
    }
}

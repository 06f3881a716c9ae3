#include "config.h"

#include "support/fixture.h"

#include <dirent.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"

#define MAX_HELD SCHEDULER_MAX_DEPTH
#define ROOM_TO_GROW (64 * PAGE_BYTES)

void rig_pause(void)
{
    monotonic_sleep(200 * MICROSECOND);
}

/* The threads whose I/O is held up. They poll, and would never be seen at rest. */
static _Atomic pid_t held_threads[MAX_HELD];

static void wait_while_held(struct rig *rig, enum io_kind kind)
{
    size_t slot = 0;

    while (!atomic_compare_exchange_strong(&held_threads[slot], &(pid_t){0}, gettid())) {
        slot = (slot + 1) % MAX_HELD;
    }
    rig->waiting++;
    AWAIT(!rig->hold[kind]);
    rig->waiting--;
    held_threads[slot] = 0;
}

static bool is_held(long thread)
{
    for (size_t slot = 0; slot < MAX_HELD; slot++) {
        if (held_threads[slot] == thread) {
            return true;
        }
    }
    return false;
}

static int intercept(struct memory_image *image, enum io_kind kind, uint64_t offset,
                     uint64_t length)
{
    struct rig *const rig = image->context;
    const struct rig_event event = {kind, offset / PAGE_BYTES, pages_covering(length)};
    const uint32_t index = rig->event_count++;

    if (index < RIG_LOG_CAPACITY) {
        rig->events[index] = event;
    }
    if (rig->hold[kind]) {
        wait_while_held(rig, kind);
    }
    const page_id bad = rig->bad_page;
    return bad == INVALID_PAGE || bad - event.page < event.pages ? rig->fail[kind] : 0;
}

uint8_t rig_byte(page_id page)
{
    return (uint8_t)(page % 199 + 1);
}

struct rig *rig_create(uint64_t bytes)
{
    struct rig *const rig = calloc(1, sizeof *rig);

    ck_assert_ptr_nonnull(rig);
    rig->memory = memory_image_create(bytes, bytes + ROOM_TO_GROW);
    ck_assert_ptr_nonnull(rig->memory);
    for (uint64_t offset = 0; offset < bytes; offset += PAGE_BYTES) {
        memset(rig->memory->data + offset, rig_byte(offset / PAGE_BYTES),
               min_u64(PAGE_BYTES, bytes - offset));
    }
    rig->io_depth = SCHEDULER_DEFAULT_DEPTH;
    rig->bad_page = INVALID_PAGE;
    rig->memory->before = intercept;
    rig->memory->context = rig;
    return rig;
}

struct store *rig_scheduler(struct rig *rig)
{
    struct store *store = NULL;
    struct failure failure;

    ck_assert_int_eq(scheduler_create(&rig->memory->base, IO_ENGINE_AUTO, rig->io_depth,
                                      &(struct logger){0}, &store, &failure),
                     0);
    return store;
}

void rig_add_pool(struct rig *rig, const struct pool_config *config, uint64_t readahead)
{
    rig_stack_pool(rig, rig_scheduler(rig), config, readahead);
}

void rig_stack_pool(struct rig *rig, struct store *store, const struct pool_config *config,
                    uint64_t readahead)
{
    struct failure failure;

    ck_assert_int_eq(pool_create(store, config, &rig->pool, &failure), 0);
    rig->volume = volume_create(rig->pool, &(struct volume_config){.readahead = readahead});
    ck_assert_ptr_nonnull(rig->volume);
}

struct rig *rig_plain(uint64_t pages, uint32_t frames)
{
    struct rig *const rig = rig_create(pages * PAGE_BYTES);
    struct pool_config config = pool_default_config();

    config.frames = frames;
    config.policy = &policy_lru;
    rig_add_pool(rig, &config, 0);
    return rig;
}

struct pool_config rig_cleaning_config(uint32_t frames)
{
    struct pool_config config = pool_default_config();

    config.frames = frames;
    config.cleaning = true;
    config.dirty_ratio = 50;
    return config;
}

struct rig *rig_cleaning(uint64_t pages, uint32_t frames)
{
    struct rig *const rig = rig_create(pages * PAGE_BYTES);
    const struct pool_config config = rig_cleaning_config(frames);

    rig_add_pool(rig, &config, 2 * MIB);
    return rig;
}

void rig_destroy(struct rig *rig)
{
    volume_destroy(rig->volume);
    if (rig->pool != NULL) {
        pool_check(rig->pool);
    }
    pool_destroy(rig->pool);
    image_close(&rig->memory->base);
    free(rig);
}

uint8_t rig_stored(const struct rig *rig, page_id page)
{
    return rig->memory->data[page * PAGE_BYTES];
}

struct pool_stats rig_stats(const struct rig *rig)
{
    struct pool_stats stats;

    pool_read_stats(rig->pool, &stats);
    return stats;
}

struct copy {
    struct volume_sink sink;
    uint8_t *end;
};

static void copy_out(struct volume_sink *sink, struct iovec *vector, uint32_t count)
{
    struct copy *const copy = CONTAINER_OF(sink, struct copy, sink);

    for (uint32_t i = 0; i < count; i++) {
        copy->end = mempcpy(copy->end, vector[i].iov_base, vector[i].iov_len);
    }
}

ssize_t rig_read(struct volume *volume, uint64_t offset, uint32_t length, uint8_t *data)
{
    struct copy copy = {.sink = {copy_out}};

    copy.end = data;
    const int error = volume_read(volume, offset, length, &copy.sink);
    return error != 0 ? error : copy.end - data;
}

int rig_get(const struct rig *rig, page_id page)
{
    uint8_t data[BC_PAGE_SIZE] = {0};
    const ssize_t result = rig_read(rig->volume, page * PAGE_BYTES, sizeof data, data);

    return result < 0 ? (int)result : data[0];
}

int rig_put(const struct rig *rig, page_id page, uint8_t value)
{
    uint8_t data[BC_PAGE_SIZE];
    const ssize_t result =
        volume_write(rig->volume, page * PAGE_BYTES, memset(data, value, sizeof data), sizeof data);

    return result < 0 ? (int)result : 0;
}

static void *run_task(void *argument)
{
    struct task *const task = argument;

    task->result = task->call(task->rig, task->page);
    task->done = true;
    return NULL;
}

void task_start(struct task *task, int (*call)(struct rig *rig, page_id page), struct rig *rig,
                page_id page)
{
    *task = (struct task){.call = call, .rig = rig, .page = page};
    ck_assert_int_eq(pthread_create(&task->thread, NULL, run_task, task), 0);
}

int task_finish(struct task *task)
{
    pthread_join(task->thread, NULL);
    return task->result;
}

/* True if the thread sleeps or has ended. Adds the times that it has been switched out. */
static bool is_asleep(const char *id, uint64_t *switches)
{
    char line[PATH_MAX];
    bool asleep = true;

    snprintf(line, sizeof line, "/proc/self/task/%s/status", id);
    FILE *const file = fopen(line, "re");
    while (file != NULL && fgets(line, sizeof line, file) != NULL) {
        const char *const count = strstr(line, "ctxt_switches:");

        if (strncmp(line, "State:", strlen("State:")) == 0) {
            asleep = strstr(line, "sleeping") != NULL;
        } else if (count != NULL) {
            *switches += strtoull(strchr(count, ':') + 1, NULL, 10);
        }
    }
    if (file != NULL) {
        fclose(file);
    }
    return asleep;
}

/* A sanitizer's own thread wakes now and then, which only takes another look. */
static bool others_are_asleep(uint64_t *switches)
{
    DIR *const threads = opendir("/proc/self/task");
    bool asleep = true;

    REQUIRE(threads != NULL, "cannot list the threads");
    for (const struct dirent *entry; asleep && (entry = readdir(threads)) != NULL;) {
        const long id = strtol(entry->d_name, NULL, 10);

        asleep = id == 0 || id == gettid() || is_held(id) || is_asleep(entry->d_name, switches);
    }
    closedir(threads);
    return asleep;
}

/* Each slept through both looks, so at one moment between them all did, and none can wake another.
 */
static bool is_at_rest(void)
{
    uint64_t before = 0;
    uint64_t after = 0;

    return others_are_asleep(&before) && others_are_asleep(&after) && before == after;
}

void rig_await_rest(void)
{
    AWAIT(is_at_rest());
}

bool task_gets_through(const struct task *task)
{
    rig_await_rest();
    return task->done;
}

int task_get(struct rig *rig, page_id page)
{
    return rig_get(rig, page);
}

int task_put(struct rig *rig, page_id page)
{
    return rig_put(rig, page, 0xee);
}

int task_sync(struct rig *rig, page_id unused)
{
    (void)unused;
    return bc_pool_sync(rig->pool);
}

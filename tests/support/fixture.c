#include "config.h"

#include "support/fixture.h"

#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/monotonic.h"

#define MAX_HELD SCHEDULER_MAX_DEPTH
#define ROOM_TO_GROW (64 * PAGE_BYTES)

void fixture_pause(void)
{
    monotonic_sleep(200 * MICROSECOND);
}

/* The threads whose I/O is held up. They poll, and would never be seen at rest. */
static _Atomic pid_t held_threads[MAX_HELD];

static void wait_while_held(struct fixture *fixture, enum io_kind kind)
{
    size_t slot = 0;

    while (!atomic_compare_exchange_strong(&held_threads[slot], &(pid_t){0}, gettid())) {
        slot = (slot + 1) % MAX_HELD;
    }
    fixture->waiting++;
    AWAIT(!fixture->hold[kind]);
    fixture->waiting--;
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
    struct fixture *const fixture = image->context;
    const struct fixture_event event = {kind, offset / PAGE_BYTES, pages_covering(length)};
    const uint32_t index = fixture->event_count++;

    if (index < FIXTURE_LOG_CAPACITY) {
        fixture->events[index] = event;
    }
    if (fixture->hold[kind]) {
        wait_while_held(fixture, kind);
    }
    const page_id bad = fixture->bad_page;
    return bad == INVALID_PAGE || bad - event.page < event.pages ? fixture->fail[kind] : 0;
}

uint8_t fixture_byte(page_id page)
{
    return (uint8_t)(page % 199 + 1);
}

struct fixture *fixture_create(uint64_t bytes)
{
    struct fixture *const fixture = calloc(1, sizeof *fixture);

    ck_assert_ptr_nonnull(fixture);
    fixture->memory = memory_image_create(bytes, bytes + ROOM_TO_GROW);
    ck_assert_ptr_nonnull(fixture->memory);
    for (uint64_t offset = 0; offset < bytes; offset += PAGE_BYTES) {
        memset(fixture->memory->data + offset, fixture_byte(offset / PAGE_BYTES),
               min_u64(PAGE_BYTES, bytes - offset));
    }
    fixture->io_depth = SCHEDULER_DEFAULT_DEPTH;
    fixture->bad_page = INVALID_PAGE;
    fixture->memory->before = intercept;
    fixture->memory->context = fixture;
    return fixture;
}

struct store *fixture_scheduler(struct fixture *fixture)
{
    struct store *store = NULL;
    struct failure failure;

    ck_assert_int_eq(scheduler_create(&fixture->memory->base, IO_ENGINE_AUTO, fixture->io_depth,
                                      &(struct logger){0}, &store, &failure),
                     0);
    return store;
}

void fixture_add_pool(struct fixture *fixture, const struct pool_config *config, uint64_t readahead)
{
    fixture_stack_pool(fixture, fixture_scheduler(fixture), config, readahead);
}

void fixture_stack_pool(struct fixture *fixture, struct store *store,
                        const struct pool_config *config, uint64_t readahead)
{
    struct failure failure;

    ck_assert_int_eq(pool_create(store, config, &fixture->pool, &failure), 0);
    fixture->volume = volume_create(fixture->pool, &(struct volume_config){.readahead = readahead});
    ck_assert_ptr_nonnull(fixture->volume);
}

struct fixture *fixture_plain(uint64_t pages, uint32_t frames)
{
    struct fixture *const fixture = fixture_create(pages * PAGE_BYTES);
    struct pool_config config = pool_default_config();

    config.frames = frames;
    config.policy = &policy_lru;
    fixture_add_pool(fixture, &config, 0);
    return fixture;
}

struct pool_config fixture_cleaning_config(uint32_t frames)
{
    struct pool_config config = pool_default_config();

    config.frames = frames;
    config.cleaning = true;
    config.dirty_ratio = 50;
    return config;
}

struct fixture *fixture_cleaning(uint64_t pages, uint32_t frames)
{
    struct fixture *const fixture = fixture_create(pages * PAGE_BYTES);
    const struct pool_config config = fixture_cleaning_config(frames);

    fixture_add_pool(fixture, &config, 2 * MIB);
    return fixture;
}

void fixture_destroy(struct fixture *fixture)
{
    volume_destroy(fixture->volume);
    if (fixture->pool != NULL) {
        pool_check(fixture->pool);
    }
    pool_destroy(fixture->pool);
    image_close(&fixture->memory->base);
    free(fixture);
}

uint8_t fixture_stored(const struct fixture *fixture, page_id page)
{
    return fixture->memory->data[page * PAGE_BYTES];
}

struct pool_stats fixture_stats(const struct fixture *fixture)
{
    struct pool_stats stats;

    pool_read_stats(fixture->pool, &stats);
    return stats;
}

struct copy {
    struct read_sink sink;
    uint8_t *end;
    int error;
};

static void copy_out(struct read_sink *sink, const struct request *request, int error,
                     struct iovec *vector, uint32_t count)
{
    struct copy *const copy = CONTAINER_OF(sink, struct copy, sink);

    (void)request;
    copy->error = error;
    for (uint32_t i = 0; i < count; i++) {
        copy->end = mempcpy(copy->end, vector[i].iov_base, vector[i].iov_len);
    }
}

ssize_t fixture_read(struct volume *volume, uint64_t offset, uint32_t length, uint8_t *data)
{
    struct copy copy = {.sink = {copy_out}};

    copy.end = data;
    volume_serve(volume,
                 &(struct request){REQUEST_READ, offset, length, NEW_DEADLINE, .sink = &copy.sink});
    return copy.error != 0 ? copy.error : copy.end - data;
}

ssize_t fixture_write(struct volume *volume, uint64_t offset, const uint8_t *data, uint32_t length)
{
    return volume_serve(
        volume, &(struct request){REQUEST_WRITE, offset, length, NEW_DEADLINE, .data = data});
}

int fixture_serve(struct volume *volume, enum request_kind kind, uint64_t offset, uint64_t length)
{
    return (int)volume_serve(volume,
                             &(struct request){kind, offset, length, .deadline = NEW_DEADLINE});
}

int fixture_get(const struct fixture *fixture, page_id page)
{
    uint8_t data[BC_PAGE_SIZE] = {0};
    const ssize_t result = fixture_read(fixture->volume, page * PAGE_BYTES, sizeof data, data);

    return result < 0 ? (int)result : data[0];
}

int fixture_put(const struct fixture *fixture, page_id page, uint8_t value)
{
    uint8_t data[BC_PAGE_SIZE];
    const ssize_t result = fixture_write(fixture->volume, page * PAGE_BYTES,
                                         memset(data, value, sizeof data), sizeof data);

    return result < 0 ? (int)result : 0;
}

static void *run_task(void *argument)
{
    struct task *const task = argument;

    task->result = task->call(task->fixture, task->page);
    task->done = true;
    return NULL;
}

void task_start(struct task *task, int (*call)(struct fixture *fixture, page_id page),
                struct fixture *fixture, page_id page)
{
    *task = (struct task){.call = call, .fixture = fixture, .page = page};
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

void fixture_await_rest(void)
{
    AWAIT(is_at_rest());
}

bool task_gets_through(const struct task *task)
{
    fixture_await_rest();
    return task->done;
}

int fixture_resize(struct fixture *fixture, page_id frames)
{
    struct pool_config config = pool_read_config(fixture->pool);

    config.frames = frames;
    return pool_retune(fixture->pool, &config);
}

uint64_t fixture_read_range(const struct fixture *fixture, page_id first, page_id count)
{
    const uint64_t before = fixture_stats(fixture).misses;

    for (page_id page = first + count; page-- > first;) {
        REQUIRE(fixture_get(fixture, page) == fixture_byte(page), "page %" PRIu64 " is wrong",
                page);
    }
    return fixture_stats(fixture).misses - before;
}

int fixture_wire(const struct fixture *fixture, page_id first, uint64_t count)
{
    struct wire_request request = {.owner = thread_number(), .first = first, .count = count};
    int error = 0;

    while ((error = pool_wire(fixture->pool, &request, NEW_DEADLINE)) == -EINPROGRESS) {
        pool_check(fixture->pool);
    }
    return error;
}

int task_get(struct fixture *fixture, page_id page)
{
    return fixture_get(fixture, page);
}

int task_put(struct fixture *fixture, page_id page)
{
    return fixture_put(fixture, page, 0xee);
}

int task_sync(struct fixture *fixture, page_id unused)
{
    (void)unused;
    return bc_pool_sync(fixture->pool);
}

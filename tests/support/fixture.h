/* A volume and a pool on a memory image, whose I/O a test can fail, hold up and watch. */
#ifndef TESTS_FIXTURE_H
#define TESTS_FIXTURE_H

#include "image/memory.h"
#include "sched/scheduler.h"
#include "support/harness.h"
#include "support/policies.h"
#include "volume/volume.h"

/* Like ck_assert_msg, which is too slow for loops because it reports each success. */
#define REQUIRE(condition, ...)                                                                    \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            ck_abort_msg(__VA_ARGS__);                                                             \
        }                                                                                          \
    } while (0)

/* Waits for a condition. The test's time limit ends a wait in vain. */
#define AWAIT(condition)                                                                           \
    while (!(condition)) {                                                                         \
        fixture_pause();                                                                           \
    }

#define FIXTURE_LOG_CAPACITY 4096

struct fixture_event {
    enum io_kind kind;
    page_id page;
    uint64_t pages;
};

struct fixture {
    struct memory_image *memory;
    struct bc_pool *pool;
    struct volume *volume;
    uint32_t io_depth; /* for a scheduler that is yet to be made */

    _Atomic int fail[IO_KINDS];   /* operations of a kind give this error */
    _Atomic page_id bad_page;     /* but only if they touch this page, unless it is INVALID_PAGE */
    _Atomic bool hold[IO_KINDS];  /* operations of a kind wait */
    _Atomic int waiting;          /* how many do */
    _Atomic uint32_t event_count; /* operations that have begun; the first are in events */
    struct fixture_event events[FIXTURE_LOG_CAPACITY];
};

/* An image of this size in which each byte of page N is fixture_byte(N), and no pool. */
struct fixture *fixture_create(uint64_t bytes);
struct store *fixture_scheduler(struct fixture *fixture);
/* Both add a pool and a volume: over that store, or over a scheduler. */
void fixture_stack_pool(struct fixture *fixture, struct store *store,
                        const struct pool_config *config, uint64_t readahead);
void fixture_add_pool(struct fixture *fixture, const struct pool_config *config,
                      uint64_t readahead);

/* Both in one: LRU without cleaning, or the default policy with cleaning as on a mount. */
struct fixture *fixture_plain(uint64_t pages, uint32_t frames);
struct fixture *fixture_cleaning(uint64_t pages, uint32_t frames);
struct pool_config fixture_cleaning_config(uint32_t frames);

void fixture_destroy(struct fixture *fixture);

uint8_t fixture_byte(page_id page);
uint8_t fixture_stored(const struct fixture *fixture,
                       page_id page); /* the page's first byte in the image */
struct pool_stats fixture_stats(const struct fixture *fixture);
void fixture_pause(void);

/* The number of bytes read, or an error. */
ssize_t fixture_read(struct volume *volume, uint64_t offset, uint32_t length, uint8_t *data);

ssize_t fixture_write(struct volume *volume, uint64_t offset, const uint8_t *data, uint32_t length);

/* For the kinds of request that have no data. */
int fixture_serve(struct volume *volume, enum request_kind kind, uint64_t offset, uint64_t length);

/* Whole pages through the volume. fixture_get gives the first byte, or an error. */
int fixture_get(const struct fixture *fixture, page_id page);
int fixture_put(const struct fixture *fixture, page_id page, uint8_t value);

/* Wires pages and commits them, as the owner that thread_number() names. */
int fixture_wire(const struct fixture *fixture, page_id first, uint64_t count);

/* Retunes the pool to this size. */
int fixture_resize(struct fixture *fixture, page_id frames);

/* Reads pages downwards, so that it is no stream, and checks them. Returns the number of misses. */
uint64_t fixture_read_range(const struct fixture *fixture, page_id first, page_id count);

/* A call that runs on a thread of its own. */
struct task {
    int (*call)(struct fixture *fixture, page_id page);
    struct fixture *fixture;
    page_id page;
    pthread_t thread;
    int result;
    _Atomic bool done;
};

void task_start(struct task *task, int (*call)(struct fixture *fixture, page_id page),
                struct fixture *fixture, page_id page);
int task_finish(struct task *task);

/* Returns once every other thread is blocked, or has its I/O held up. */
void fixture_await_rest(void);

/* False if the task is blocked, and no thread is left running that could change that. */
bool task_gets_through(const struct task *task);

int task_get(struct fixture *fixture, page_id page);
int task_put(struct fixture *fixture, page_id page); /* stores 0xee */
int task_sync(struct fixture *fixture, page_id unused);

#endif

/*
 * libblkcache: a buffer pool of 4 KiB pages over a raw image. See libblkcache(3).
 *
 * Functions that return int return 0 or a negative errno. Every function but bc_pool_close may be
 * called from any thread at any time. The library never prints and never exits.
 */
#ifndef BLKCACHE_BLKCACHE_H
#define BLKCACHE_BLKCACHE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BC_PAGE_SIZE 4096

struct bc_pool;

enum bc_log_level {
    BC_LOG_ERROR,
    BC_LOG_WARN,
    BC_LOG_INFO,
    BC_LOG_DEBUG
};

/* Gets one line with no newline, on any thread. It must not call into the pool. */
typedef void bc_log_fn(void *context, enum bc_log_level level, const char *message);

#define BC_OPEN_READ_ONLY 0x1U
#define BC_OPEN_CREATE 0x2U /* create a missing image, empty */

/* Start from BC_CONFIG_INIT. A field that is 0 or NULL takes its default. */
struct bc_config {
    uint32_t size;         /* sizeof(struct bc_config) */
    uint32_t flags;        /* BC_OPEN_* */
    uint64_t cache_bytes;  /* 256 MiB; at least one page */
    uint64_t image_bytes;  /* create or grow the image to this size; never shrinks it */
    uint32_t k;            /* 2; K for "lru-k", up to 64 */
    uint32_t io_depth;     /* 64; most image requests in flight, up to 1024 */
    const char *policy;    /* as in blkcache(1) */
    const char *image_io;  /* "auto", "direct" or "buffered" */
    const char *io_engine; /* "auto", "uring" or "threads" */
    bc_log_fn *log;
    void *log_context;
    const char *cache_file;   /* a second, persistent cache on a local file or block device */
    uint64_t cache_file_size; /* in bytes, from 64 MiB; needed to create it */
    const char *write_mode;   /* "writeback", "ordered" or "writethrough" */
    const char *recover;      /* "ACTION:TOKEN", from a refusal about the cache file */
    const char *ca_file;      /* certificates to trust for HTTPS, instead of the system's */
    uint64_t timeout_ms;      /* 30,000; how long a call waits for a lost server */
};

#define BC_CONFIG_INIT                                                                             \
    {                                                                                              \
        sizeof(struct bc_config), 0, 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL, 0, NULL,      \
            NULL, NULL, 0                                                                          \
    }

struct bc_stats {
    uint64_t size; /* set by bc_pool_stats to the number of bytes that it filled */
    uint64_t frames;
    uint64_t resident_pages;
    uint64_t dirty_pages;
    uint64_t hits;
    uint64_t misses;
    uint64_t evictions;
    uint64_t writebacks; /* evictions that had to write the page first */
    uint64_t pages_read;
    uint64_t pages_written;
    uint64_t image_reads; /* requests, after merging */
    uint64_t image_writes;
    uint64_t io_errors;
    uint64_t cache_file_hits;
    uint64_t cache_file_misses;
    uint64_t cache_file_dirty_bytes; /* what the image lacks */
};

/*
 * Opens and locks an image: a path, an NBD URI, or with BC_OPEN_READ_ONLY an http, https or s3 URL.
 * config may be NULL. The log callback is told why a call failed.
 */
int bc_pool_open(const char *image, const struct bc_config *config, struct bc_pool **pool);

/*
 * Syncs, drains a cache file, and frees the pool even if those fail; call bc_pool_sync first to be
 * able to retry. No other call may be running. What has been changed under a guard that is still
 * held is stored too. Such a guard can still be read, moved and dropped, but later changes go
 * nowhere. Accepts NULL.
 */
int bc_pool_close(struct bc_pool *pool);

/* Pages in the image. A last page that is not whole counts, and reads as zeros past the end. */
uint64_t bc_pool_page_count(const struct bc_pool *pool);

/*
 * Pins a page, reading it on a miss. *data stays valid until the matching bc_pool_unpin.
 * -ENOBUFS: every frame is pinned. -ERANGE: past the image's end. -ENOENT: the page was deleted.
 */
int bc_pool_fetch(struct bc_pool *pool, uint64_t page, uint8_t **data);

/* Allocates a page, a deleted one or else one that grows the image, and pins it zeroed and dirty.
 */
int bc_pool_new(struct bc_pool *pool, uint64_t *page, uint8_t **data);

/* Drops one pin. -ENOENT: the page is not cached. -EINVAL: it is not pinned. */
int bc_pool_unpin(struct bc_pool *pool, uint64_t page, bool dirty);

/*
 * The next three wait for other threads' write guards on the pages that they write, as a read guard
 * would. Two threads that each hold a write guard must not both call them.
 */

/* Writes a cached page to the image, pinned or not, dirty or not. -ENOENT: it is not cached. */
int bc_pool_flush(struct bc_pool *pool, uint64_t page);

/* Writes every dirty page to the image. */
int bc_pool_flush_all(struct bc_pool *pool);

/* bc_pool_flush_all, and then waits until the image, or its cache file, has it all on stable
 * storage. */
int bc_pool_sync(struct bc_pool *pool);

/* Drops a page unwritten and gives its id to a later bc_pool_new. -EBUSY: it is pinned. */
int bc_pool_delete(struct bc_pool *pool, uint64_t page);

/* Fills the first size bytes of *stats; pass sizeof(*stats). */
int bc_pool_stats(struct bc_pool *pool, struct bc_stats *stats, size_t size);

/*
 * Guards. A basic guard holds a pin, a read guard also the page's shared latch, and a write guard
 * its exclusive latch; a write guard marks the page dirty. data is NULL in an empty guard.
 * Fetching into a guard, or moving onto one, first drops what it holds. Dropping twice is harmless.
 * A thread must not latch a page twice: if either guard is a write guard, it waits for ever.
 */
struct bc_hold { /* private */
    struct bc_pool *pool;
    uint64_t token;
};

struct bc_basic_guard {
    uint8_t *data;
    bool dirty; /* set it to have the page marked dirty when the guard is dropped */
    struct bc_hold hold;
};

struct bc_read_guard {
    const uint8_t *data;
    struct bc_hold hold;
};

struct bc_write_guard {
    uint8_t *data;
    struct bc_hold hold;
};

int bc_basic_guard_fetch(struct bc_basic_guard *guard, struct bc_pool *pool, uint64_t page);
int bc_read_guard_fetch(struct bc_read_guard *guard, struct bc_pool *pool, uint64_t page);
int bc_write_guard_fetch(struct bc_write_guard *guard, struct bc_pool *pool, uint64_t page);

void bc_basic_guard_drop(struct bc_basic_guard *guard);
void bc_read_guard_drop(struct bc_read_guard *guard);
void bc_write_guard_drop(struct bc_write_guard *guard);

void bc_basic_guard_move(struct bc_basic_guard *to, struct bc_basic_guard *from);
void bc_read_guard_move(struct bc_read_guard *to, struct bc_read_guard *from);
void bc_write_guard_move(struct bc_write_guard *to, struct bc_write_guard *from);

/* Each declares an empty guard that is dropped at the end of its scope. */
#define BC_BASIC_GUARD(name)                                                                       \
    struct bc_basic_guard name                                                                     \
        __attribute__((cleanup(bc_basic_guard_drop))) = {NULL, false, {NULL, 0}}
#define BC_READ_GUARD(name)                                                                        \
    struct bc_read_guard name __attribute__((cleanup(bc_read_guard_drop))) = {NULL, {NULL, 0}}
#define BC_WRITE_GUARD(name)                                                                       \
    struct bc_write_guard name __attribute__((cleanup(bc_write_guard_drop))) = {NULL, {NULL, 0}}

#ifdef __cplusplus
}
#endif

#endif

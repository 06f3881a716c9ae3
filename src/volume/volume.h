/* The volume: byte ranges over the pool's pages. All calls but volume_destroy are thread-safe. */
#ifndef VOLUME_VOLUME_H
#define VOLUME_VOLUME_H

#include <sys/uio.h>

#include "pool/pool.h"

#define VOLUME_MAX_READ MIB

struct volume;

struct volume_config {
    uint64_t readahead; /* bytes */
    bool write_through;
};

/* The pool must outlive the volume. NULL if memory is short. */
struct volume *volume_create(struct bc_pool *pool, const struct volume_config *config);
void volume_destroy(struct volume *volume);

/* Also to be called after the pool's size has changed. */
void volume_retune(struct volume *volume, const struct volume_config *config);

uint64_t volume_bytes(const struct volume *volume);

/* How much of a range lies within the volume. */
uint64_t volume_clip(const struct volume *volume, uint64_t offset, uint64_t length);

/* Where a read's bytes go. They are valid only during the call. */
struct volume_sink {
    /* vector[-1] is the sink's to use, for a header. */
    void (*deliver)(struct volume_sink *sink, struct iovec *vector, uint32_t count);
};

/*
 * Delivers up to VOLUME_MAX_READ bytes in one call, fewer at the volume's end, unless it returns an
 * error. The bytes are the frames' own whenever the pool can hold them all at once.
 */
int volume_read(struct volume *volume, uint64_t offset, uint32_t length, struct volume_sink *sink);

/* A read for which no thread waits. It is the volume's until its end is called. */
struct volume_async_read {
    /* Both run on any thread, the caller's too, and must not wait for I/O. */
    struct volume_sink *sink;
    void (*end)(struct volume_async_read *read, int error); /* with 0, after the delivery */

    /* The volume's own. */
    struct volume *volume;
    uint64_t offset;
    uint32_t length;
    enum access_kind first_kind;
    enum access_kind kind;
    struct deadline deadline;
    struct async_read pages;
};

/* True for a small read that is likely to wait for the image. */
bool volume_suits_async_read(const struct volume *volume, uint64_t offset, uint32_t length);

/* volume_read for such a read. It usually returns before the image has answered. */
void volume_read_async(struct volume *volume, uint64_t offset, uint32_t length,
                       struct volume_async_read *read);

/* Returns how many bytes it stored: those that fit. -ENOSPC if none do. */
ssize_t volume_write(struct volume *volume, uint64_t offset, const uint8_t *data, uint32_t length);

/* kind is IO_ZERO or IO_DISCARD. Whatever is past the end is ignored. */
int volume_zero(struct volume *volume, enum io_kind kind, uint64_t offset, uint64_t length);

/* Returns once the image has all earlier writes. */
int volume_write_out(struct volume *volume);

/* Returns once all earlier zeroings, and the earlier writes of a range, are on stable storage. */
int volume_sync(struct volume *volume, uint64_t offset, uint64_t length);

/* The length that makes a range from offset 0 the whole volume. */
#define ALL_BYTES UINT64_MAX

/* Returns once a range has been cached, with reads that let users' go first. */
int volume_warm(struct volume *volume, uint64_t offset, uint64_t length);

/* Like lseek with SEEK_DATA or SEEK_HOLE. */
int volume_seek(struct volume *volume, enum io_kind kind, uint64_t *offset);

#endif

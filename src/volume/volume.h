/* The volume: byte ranges over the pool's pages. All calls but volume_destroy are thread-safe. */
#ifndef VOLUME_VOLUME_H
#define VOLUME_VOLUME_H

#include "pool/pool.h"
#include "volume/request.h"

#define READAHEAD_AUTO UINT64_MAX

struct volume;

struct volume_config {
    uint64_t readahead; /* bytes, or READAHEAD_AUTO */
    bool write_through;
};

/* The pool must outlive the volume. NULL if memory is short. */
struct volume *volume_create(struct bc_pool *pool, const struct volume_config *config);
void volume_destroy(struct volume *volume);

/* Also to be called after the pool's size has changed. */
void volume_retune(struct volume *volume, const struct volume_config *config);

struct bc_pool *volume_pool(const struct volume *volume);
uint64_t volume_bytes(const struct volume *volume);

/*
 * Makes the image at least so large, unless that is 0, and takes on the size that it then has. That
 * is stable before any request can reach past the old end. After an error the size is the old one.
 */
int volume_grow(struct volume *volume, uint64_t least, struct deadline *deadline,
                struct failure *failure);

/* What guessing would fetch now, in bytes. */
struct volume_guesses {
    uint64_t window; /* at most, ahead of one stream */
    uint64_t around; /* around a miss */
};

struct volume_guesses volume_read_guesses(const struct volume *volume);

/* How much of a range lies within the volume. */
uint64_t volume_clip(const struct volume *volume, uint64_t offset, uint64_t length);

/*
 * Returns how many bytes a write has stored, 0 for any other request, or an error. A read's result
 * goes to its sink alone. Its bytes are the frames' own whenever the pool can hold them all at
 * once.
 */
ssize_t volume_serve(struct volume *volume, struct request *request);

/* A REQUEST_SYNC of everything. */
int volume_sync(struct volume *volume, struct deadline *deadline);

/* True for a small read that is likely to wait for the image. Only such a one is answered later. */
bool volume_suits_async_read(const struct volume *volume, uint64_t offset, uint64_t length);

#endif

/*
 * The disk manager: an image seen as pages. It finishes short transfers, handles a last page that
 * is not whole, counts I/O and knows which page ids are free. All calls are thread-safe and may
 * block. An implementation provides struct image_ops.
 */
#ifndef IMAGE_IMAGE_H
#define IMAGE_IMAGE_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/types.h>
#include <sys/uio.h>

#include "base/log.h"
#include "image/identity.h"
#include "store/store.h"

struct image;

/* A request to an image that works on many at once. Tasks in flight never share a page. */
struct image_task {
    enum io_kind kind;
    bool background;
    uint64_t offset; /* a seek's result too */
    uint64_t length;
    const struct iovec *vector; /* read, write; a write's data does not change until it is done */
    /* The image is done with the task's I/O, and keeps it only until that is stable. */
    void (*resting)(struct image_task *task);
    void (*done)(struct image_task *task, int result);
};

/*
 * Ranges are in bytes and lie within the image. Those marked optional may be NULL. An image has
 * either the blocking calls, from transfer to seek, or the three for tasks.
 */
struct image_ops {
    /* Like preadv or pwritev, but returns a negative errno. May be short. */
    ssize_t (*transfer)(struct image *image, enum io_kind kind, const struct iovec *vector,
                        uint32_t count, uint64_t offset);
    /* Optional; without it, or after -EOPNOTSUPP, zeros are written. */
    int (*zero)(struct image *image, enum io_kind kind, uint64_t offset, uint64_t length);
    int (*sync)(struct image *image);
    /* Optional; like lseek. Without it, or after any error but -ENXIO, everything is data. */
    int (*seek)(struct image *image, enum io_kind kind, uint64_t *offset);

    const char *engine; /* what statistics call the way in which tasks are done */
    /* One thread makes these three calls, and tasks end only within them. */
    void (*start)(struct image *image, struct image_task *task);
    /* Works on the tasks. It may wait, until the doorbell (an eventfd, which it reads) rings. */
    void (*advance)(struct image *image, int doorbell);
    /* Ends all tasks, and those to come, with -ECANCELED. */
    void (*cancel)(struct image *image);

    /* Needed by an image that can be mounted; see image_identity. */
    struct identity (*identify)(struct image *image);
    /* Optional; see image_stamp. */
    struct stamp (*stamp)(struct image *image);
    /* Optional. */
    int (*grow)(struct image *image, uint64_t bytes);
    /* Optional; see image_prepare_growth, which checks the size that it finds. */
    int (*prepare_growth)(struct image *image, uint64_t least, uint64_t *bytes,
                          struct failure *failure);
    /* Optional; see image_settle. */
    int (*settle)(struct image *image, uint64_t since);
    /* Optional; see image_announce_close. */
    void (*announce_close)(struct image *image);
    /* Frees the image. With undo, takes back any creating or growing that opening it did. */
    void (*close)(struct image *image, bool undo);
};

struct image_counts {
    _Atomic uint64_t requests[IO_KINDS]; /* that succeeded */
    _Atomic uint64_t pages[IO_KINDS];
    _Atomic uint64_t errors;
};

enum image_connection {
    IMAGE_LOCAL,
    IMAGE_CONNECTED,
    IMAGE_STALLED, /* connected to a server that has stopped answering */
    IMAGE_RECONNECTING
};

struct image {
    const struct image_ops *ops;
    _Atomic uint64_t bytes;
    uint64_t hole_bytes;      /* how much of it was not allocated when it was opened, if known */
    struct stamp first_stamp; /* as it was found, before opening it grew it */
    struct image *container;  /* the file in which its server finds this disk, or NULL */
    const char *fixed_size_advice; /* if its size cannot change while it is open: what to do */
    bool read_only;
    bool direct;                /* bypasses the kernel's page cache */
    int descriptor;             /* on which an engine may transfer whole pages by itself, or -1 */
    bool changes_are_stable;    /* once they are done, so a failed sync loses nothing */
    _Atomic bool needs_no_sync; /* that, and so is whatever it held before; or it cannot sync */
    struct image_counts counts;

    /*
     * A remote image can go away. It then keeps its tasks for as long as it takes, and it is for
     * those who wait to give up, after this many nanoseconds. 0 for a local image.
     */
    uint64_t timeout;
    _Atomic uint64_t expected_since; /* from when it has had work and made no progress; or 0 */
    _Atomic enum image_connection connection;
    _Atomic uint64_t reconnections;
    _Atomic bool replaced; /* the server that is there has other contents than it was given */

    pthread_mutex_t growth_lock;
    pthread_mutex_t free_lock; /* guards the rest */
    struct hash_table *free_set;
    page_id *free_stack;
    _Atomic size_t free_count;
    size_t free_capacity;
};

/* For implementations: sets up a zeroed struct image. */
void image_init(struct image *image, const struct image_ops *ops, uint64_t bytes);

/* Both free the image and accept NULL. Neither syncs. */
void image_close(struct image *image);
void image_abandon(struct image *image); /* also undoes creating or growing it at open */

/*
 * After the last sync, and while tasks are still worked on: waits until the image needs nothing
 * more from this process to keep what was synced. After an error, synced data may yet be lost.
 * The timeout counts from the monotonic time since at the earliest.
 */
int image_settle(struct image *image, uint64_t since);

/* Tells whoever wants the image next that it is about to be closed, and is worth waiting for. */
void image_announce_close(struct image *image);

/* The same at each mount of this image, and different for any other. It may look paths up. */
static inline struct identity image_identity(struct image *image)
{
    return image->ops->identify(image);
}

static inline struct stamp image_stamp(struct image *image)
{
    return image->ops->stamp != NULL ? image->ops->stamp(image) : (struct stamp){""};
}

/* The descriptor of the local file or device that holds the image, in whatever format; or -1. */
static inline int image_holder(const struct image *image)
{
    return (image->container != NULL ? image->container : image)->descriptor;
}

static inline uint64_t image_page_count(const struct image *image)
{
    return pages_covering(image->bytes);
}

static inline bool image_was_changed(const struct image *image)
{
    const _Atomic uint64_t *const requests = image->counts.requests;

    return requests[IO_WRITE] + requests[IO_ZERO] + requests[IO_DISCARD] > 0;
}

static inline bool image_is_away(const struct image *image)
{
    return image->connection >= IMAGE_STALLED;
}

/* "local", "connected", "stalled" or "reconnecting". */
const char *image_connection_name(const struct image *image);

/*
 * Reads or writes consecutive pages. Each buffer is a whole number of pages, aligned to one. Past
 * the image's end a read gives zeros and a write is dropped. The vector is used up.
 */
int image_transfer(struct image *image, enum io_kind kind, page_id first, struct iovec *vector,
                   uint32_t count);

int image_zero(struct image *image, enum io_kind kind, page_id first, uint64_t pages);
int image_sync(struct image *image);

/* Moves *offset to the next data or hole. -ENXIO if there is no more data. */
int image_seek(struct image *image, enum io_kind kind, uint64_t *offset);

/* The second half of that, for an engine that ran a task, which gave this error or offset. */
int image_end_seek(const struct image *image, enum io_kind kind, int error, uint64_t found,
                   uint64_t *offset);

/* Counts a request that did not go through the calls above. Returns result. */
int image_count(struct image *image, enum io_kind kind, uint64_t pages, int result);

/* Makes the image at least this large. */
int image_grow(struct image *image, uint64_t bytes);

/*
 * The two steps by which an image grows while it is in use, for one thread at a time. The first
 * makes what holds the image at least so large, if it can, and finds its size, which is then
 * stable. The image keeps its old size, and is used as before, until the second. By then no request
 * may be under way for a last page that is not whole.
 */
int image_prepare_growth(struct image *image, uint64_t least, uint64_t *bytes,
                         struct failure *failure);
int image_complete_growth(struct image *image, uint64_t bytes, struct failure *failure);

/* The id that was freed last, or else a new one, which grows the image. */
int image_allocate_page(struct image *image, page_id *page);

/* Does nothing to an id that is free already or past the end. Free ids are kept in memory only. */
int image_free_page(struct image *image, page_id page);
bool image_page_is_free(struct image *image, page_id page);

#endif

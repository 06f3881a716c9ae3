/*
 * A store: the one interface to everything below the pool. It takes page requests and completes
 * them later. Stores stack: an operation that one leaves NULL goes to the store below it.
 *
 * Reads and writes of one page keep their order. The other kinds are not ordered against anything:
 * the caller first waits for whatever they must follow. All calls but store_destroy are
 * thread-safe.
 */
#ifndef STORE_STORE_H
#define STORE_STORE_H

#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "base/list.h"
#include "base/log.h"
#include "base/monotonic.h"
#include "base/page.h"
#include "base/util.h"

#define STORE_MAX_RUN 256 /* neighbouring pages that are worth submitting together */
/* From this delay on, round trips count for more than bytes and processor time. */
#define STORE_FAR_DELAY (500 * MICROSECOND)

enum io_kind {
    IO_READ,
    IO_WRITE,
    IO_ZERO,    /* the range reads as zeros; a preallocated image keeps its space */
    IO_DISCARD, /* the range reads as zeros, and its space may go */
    IO_SYNC,    /* of all writes and zeroings that have ended */
    IO_SEEK_DATA,
    IO_SEEK_HOLE,
    IO_KINDS
};

/* The caller owns a request and its data, and leaves both alone until it is done. */
struct io_request {
    enum io_kind kind;
    bool background; /* nobody is waiting for this one in particular */
    bool streaming;  /* a guess, or a stream's read: it goes at the link's pace */
    bool may_block;  /* on the first of a list: the submitter's own thread may do the I/O */
    page_id page;
    union {
        uint8_t *data;   /* read, write: one aligned page */
        uint64_t pages;  /* zero, discard */
        uint64_t offset; /* seek: the start, and then the result; -ENXIO if no data follows */
    };
    /*
     * Gets requests that ended together, which all have this function. It runs on any thread, the
     * submitter's too, with no lock of a store held, and must not wait for other I/O.
     */
    void (*done)(struct list *requests, int result);
    struct link link;

    /* For the store that queues it. */
    bool queued;
    bool alone;                   /* not to be merged again */
    struct io_request *same_hash; /* the first request of another page */
    struct io_request *successor; /* the next request of this page */
};

static inline struct io_request *io_request_of(const struct link *link)
{
    return CONTAINER_OF(link, struct io_request, link);
}

/* Ends one request that is on no list. */
void io_request_end(struct io_request *request, int result);

/*
 * How a request would fare now. A store never fails one because a server is away. It keeps it for
 * as long as it takes, and those who wait give up, store->timeout after expected_since.
 */
struct store_status {
    bool remote;             /* it depends on a server */
    bool absent;             /* which is away */
    uint64_t expected_since; /* from when that server has had work and made no progress; or 0 */
};

/* The way to the image, for reads or for writes, as measured. */
struct store_link {
    uint64_t delay;  /* nanoseconds; 0 until it is known */
    uint64_t rate;   /* bytes a second */
    uint64_t window; /* bytes that are worth having in flight */
    bool saturated;  /* rate is its limit, and not only the most that was asked of it */
    bool idle;       /* nothing is in flight, in either direction */
};

/* What has reached the image. */
struct store_counts {
    uint64_t requests[IO_KINDS]; /* that succeeded, after merging */
    uint64_t pages[IO_KINDS];
    uint64_t errors;
    uint64_t reconnections;
};

/* Who uses a store. Both functions are called on any thread. */
struct store_client {
    /* Some request's absent may have changed. No lock of a store is held. */
    void (*status_changed)(struct store_client *client);
    /* True if the page seems to be cached above the store. It takes no lock. */
    bool (*holds)(const struct store_client *client, page_id page);
};

struct store;

/* The functions below that have these names say what each does. */
struct store_ops {
    void (*submit)(struct store *store, struct list *requests);
    struct store_status (*status)(struct store *store, enum io_kind kind, page_id page);
    struct store_link (*link)(struct store *store, enum io_kind kind);
    void (*hasten)(struct store *store, page_id page);
    uint64_t (*bytes)(struct store *store);
    void (*read_counts)(struct store *store, struct store_counts *counts);
    int (*allocate_page)(struct store *store, page_id *page);
    int (*free_page)(struct store *store, page_id page);
    bool (*page_is_free)(struct store *store, page_id page);
    int (*prepare_growth)(struct store *store, uint64_t least, uint64_t *bytes,
                          struct failure *failure);
    int (*grow)(struct store *store, uint64_t bytes, struct failure *failure);
    /* Never NULL. Ends its requests, destroys the stores that it owns, and frees itself. */
    void (*destroy)(struct store *store);
};

/* Nothing in it but client changes once the store is in use. */
struct store {
    const struct store_ops *ops;
    struct store *lower; /* NULL at the bottom, which has every operation that is used */
    struct store_client *_Atomic client;
    uint64_t timeout; /* nanoseconds; 0 if no request is ever remote */
    bool read_only;
    bool changes_are_stable; /* once they have ended, so a failed sync loses nothing */
};

/* For implementations: sets up a store that has the properties of the one below it. */
void store_init(struct store *store, const struct store_ops *ops, struct store *lower);

/* Tells the client, if there is one. */
void store_announce_status(const struct store *store);

/* Makes it the client of this store, and of those below it that have none. */
void store_attach(struct store *store, struct store_client *client);

/* Finishes all requests first; remote ones with -ECANCELED. The image stays open. Accepts NULL. */
void store_destroy(struct store *store);

/* Takes all of the requests at once and empties the list. It cannot fail. It waits only if
 * may_block. */
void store_submit(struct store *store, struct list *requests);

/*
 * With INVALID_PAGE, the worst that holds for any page. The client's locks may be held during this
 * call, store_hasten, store_bytes, store_free_page and store_page_is_free.
 */
struct store_status store_status(struct store *store, enum io_kind kind, page_id page);

struct store_link store_link(struct store *store, enum io_kind kind);

/* Says that somebody now waits for a read of the page, which is then neither paced nor last. */
void store_hasten(struct store *store, page_id page);

uint64_t store_bytes(struct store *store);
void store_read_counts(struct store *store, struct store_counts *counts);

/* The id that was freed last, or else a new one, which grows the image. */
int store_allocate_page(struct store *store, page_id *page);
/* Does nothing to an id that is free already or past the end. */
int store_free_page(struct store *store, page_id page);
bool store_page_is_free(struct store *store, page_id page);

/*
 * Growing while in use, by one thread at a time. Both calls may take long. The first makes the
 * image at least so large if it can, and finds its size; store_bytes does not change yet. The
 * second takes that size on, stably. Meanwhile the client leaves a last page that is not whole
 * alone, and afterwards it reads that page again, because the image may have data past the old end.
 */
int store_prepare_growth(struct store *store, uint64_t least, uint64_t *bytes,
                         struct failure *failure);
int store_grow(struct store *store, uint64_t bytes, struct failure *failure);

struct io_future {
    struct io_request request;
    sem_t ready;
    int result;
};

/* Submits future->request, and sets its completion. io_future_wait must follow, once. */
void store_start(struct store *store, struct io_future *future);
int io_future_wait(struct io_future *future);

#endif

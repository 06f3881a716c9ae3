/*
 * What the NBD image's files share. After opening, all of it belongs to the scheduler's worker.
 *
 * Each task becomes a job, which is sent as one or more commands. A job that changes the image is
 * done only when a flush covers it, or it was sent with FUA. Until then its caller holds the data,
 * so whatever a server forgets when it restarts can be sent again.
 */
#ifndef IMAGE_NBD_INTERNAL_H
#define IMAGE_NBD_INTERNAL_H

#include <libnbd.h>

#include "base/list.h"
#include "base/monotonic.h"
#include "base/util.h"
#include "image/nbd.h"
#include "image/uri.h"

#define ZEROS_BYTES MIB
/* libnbd takes no vectors, so scattered pages go through buffers, made of these units. */
#define BUFFER_UNITS 64
#define BUFFER_UNIT_BYTES (64 * KIB)
#define REASON_BYTES 512

/* What the server advertises. It may differ from one connection to the next. */
struct offer {
    uint64_t bytes;
    uint64_t block; /* commands start and end at multiples of this */
    uint64_t most;  /* bytes in one command; a multiple of block */
    bool read_only;
    bool can_flush;
    bool can_fua;
    bool can_zero;
    bool can_map; /* block status */
};

struct connection {
    struct nbd_handle *handle; /* or NULL, between attempts */
    bool established;
    bool dismissed; /* the server is shutting down, and has asked us to leave */
    struct offer offer;
    uint64_t since;        /* when it was established, or the attempt began */
    uint64_t heard_at;     /* the last traffic, or when an answer became due after a pause */
    uint64_t next_attempt; /* without a handle */
    uint64_t retry_delay;
    uint64_t handshake_limit;   /* how long an attempt may take */
    uint32_t fruitless;         /* connections that were lost since a job was last done */
    char refusal[REASON_BYTES]; /* why the last attempt failed, so that it is logged once */
};

struct job {
    struct link link;
    struct list *list; /* the one that it is on */
    struct image_task *task;
    uint64_t cursor; /* commands were sent up to here */
    uint32_t in_flight;
    int error;
    uint64_t epoch;  /* the image's, when its first command was sent */
    uint32_t losses; /* connections that it has outlived */
    bool needs_flush;
    bool interrupted; /* a command was turned away, so it waits for the next connection */
};

enum command_type {
    COMMAND_READ,
    COMMAND_FILL, /* reads a block of which only a part is to change; becomes a COMMAND_WRITE */
    COMMAND_WRITE,
    COMMAND_ZERO,
    COMMAND_MAP,
    COMMAND_FLUSH
};

struct command {
    struct link link;
    struct nbd_image *image;
    struct job *job; /* NULL for a flush */
    enum command_type type;
    uint64_t offset; /* what the server is asked for */
    uint64_t length;
    uint64_t from; /* the job's bytes within that */
    uint64_t to;
    uint8_t *data;
    bool buffered;  /* data is the command's own */
    uint64_t units; /* and these are its bits of units_taken */
    bool fua;
    bool answered;
    int error;
    uint64_t sent_at;
    uint64_t extent_end; /* COMMAND_MAP: the answer */
    bool extent_is_zero;
};

struct nbd_image {
    struct image base;
    struct uri uri;
    const struct logger *logger;
    int lock; /* a descriptor, or -1 */
    bool cancelled;
    struct connection connection;

    /* Each job is on one of these. */
    struct list unsent; /* wholly or in part; they take turns */
    struct list sent;
    struct list unflushed;
    struct list flushing;
    uint32_t changes;   /* jobs that write, zero or sync */
    uint32_t ill_fated; /* jobs that have outlived several connections */
    uint64_t unflushed_bytes;
    uint64_t flush_due; /* when the unflushed have waited long enough, or NEVER */
    bool flush_in_flight;
    uint64_t epoch; /* counts the errors with which a server may have dropped writes */

    /* Each command is on one of these. */
    struct command *commands;
    struct list spare;
    struct list in_flight; /* oldest first */
    struct list answered;
    uint8_t *buffers;
    uint64_t units_taken; /* a bit for each */
    uint8_t *zeros;       /* ZEROS_BYTES of them */
};

static inline struct nbd_image *nbd_image_of(struct image *image)
{
    return CONTAINER_OF(image, struct nbd_image, base);
}

static inline bool connection_is_broken(const struct connection *connection)
{
    return nbd_aio_is_dead(connection->handle) > 0 || nbd_aio_is_closed(connection->handle) > 0;
}

static inline struct command *command_of(const struct link *link)
{
    return CONTAINER_OF(link, struct command, link);
}

/* handshake.c: one attempt at connecting. reason gets a failure's cause, without secrets. */

int handshake_begin(struct nbd_image *image, char reason[REASON_BYTES]);
/* 1 once the connection is established, 0 while it is under way, or an error. */
int handshake_check(struct nbd_image *image, char reason[REASON_BYTES]);
/* libnbd's last error on this thread. */
void handshake_explain(const struct nbd_image *image, char reason[REASON_BYTES]);

/* connection.c: keeping a connection up, and moving bytes over it. */

int connection_open(struct nbd_image *image, struct failure *failure);
/* The image's advance. */
void connection_advance(struct image *base, int doorbell);
/* Takes its leave of the server if that is quick. Accepts a connection without a handle. */
void connection_close(struct nbd_image *image);

/* jobs.c: from tasks to commands, and from answers to results. */

void jobs_start(struct image *base, struct image_task *task);
/* These two need an established connection. Each returns true if it has reported on a task. */
bool jobs_send(struct nbd_image *image);
bool jobs_collect(struct nbd_image *image);
/* For when the handle has been closed: every job starts from its beginning, or fails. */
void jobs_restart(struct nbd_image *image);
void jobs_fail(struct nbd_image *image, int error);

static inline bool jobs_exist(const struct nbd_image *image)
{
    return image->unsent.count + image->sent.count + image->unflushed.count +
               image->flushing.count >
           0;
}

/* commands.c: single commands and their buffers. */

/* The next command of a job, not yet sent. */
struct command command_plan(const struct nbd_image *image, struct job *job);
/* True if it must wait for a command in flight, with which it shares a block. */
bool command_collides(const struct nbd_image *image, const struct command *plan);
/* True if it must wait for memory. */
bool command_lacks_buffer(const struct nbd_image *image, const struct command *plan);
/* Takes a spare command. Whatever goes wrong becomes its answer. */
void command_send(struct nbd_image *image, const struct command *plan);
/* Acts on an answer. False if the command is in flight again, for its second half. */
bool command_conclude(struct command *command);
/* For one that is answered, or whose handle has been closed. */
void command_release(struct command *command);
/* True if the server has yet to answer a command that changes the image or flushes it. */
bool commands_change_image(const struct nbd_image *image);

#endif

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
#include "base/pause.h"
#include "base/util.h"
#include "image/endpoint.h"
#include "image/nbd/task.h"
#include "image/witness.h"

#define ZEROS_BYTES MIB
/*
 * libnbd takes no vectors, so scattered pages go through buffers. Replies arrive one after another,
 * so all reads share one. A write has its own until it is sent, made of these units.
 */
#define LANDING_BYTES (2 * MIB)
#define BUFFER_UNITS 64
#define BUFFER_UNIT_BYTES (64 * KIB)
#define MAX_SUSPECTS 512
#define MAX_KEPT_PAGES 2048
#define MAX_REWRITES 32
#define REWRITE_PAGES 16
/* A server that is only slower than the timeout gets twice as long each time, up to this often. */
#define MAX_DOUBLINGS 6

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

/* The reading of one witness. */
struct probe {
    bool sent;
    uint32_t in_flight;
    int error;
};

struct connection {
    struct nbd_handle *handle; /* or NULL, between attempts */
    bool verifying;            /* the handshake is over, and the witnesses are being read */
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
    struct log_limit losses;
    struct log_limit refusals;
    struct log_limit silences;
    bool trouble_logged; /* so its end is logged too */
    struct probe probes[WITNESSES];
    uint32_t probed; /* how many of those have had their turn */
};

struct job {
    struct link link;
    struct list *list; /* the one that it is on */
    struct image_task *task;
    uint64_t number; /* which no other job has had; never 0 */
    uint64_t cursor; /* commands were sent up to here */
    uint32_t in_flight;
    int error;
    uint64_t epoch;  /* the image's, when its first command was sent */
    uint32_t losses; /* connections that it has outlived */
    bool admitted;   /* by kept_admit, since it last started from its beginning */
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
    bool buffered;     /* data is not the task's */
    uint64_t units;    /* its bits of units_taken */
    uint64_t received; /* bytes of a read */
    bool fua;
    bool answered;
    int error;
    uint64_t sent_at;
    uint64_t extent_end; /* COMMAND_MAP: the answer */
    bool extent_is_zero;
};

struct suspect {
    struct page_range pages;
    uint64_t until; /* NEVER while there has been no new connection */
    uint64_t job;   /* the number of the job that sent it, or 0 */
    bool zeros;
};

struct suspects {
    struct suspect all[MAX_SUSPECTS];
    uint32_t count;
};

struct kept_page {
    page_id page;
    uint8_t *data;
};

struct rewrite {
    struct nbd_image *image; /* NULL while it is free */
    struct image_task task;
    struct iovec vector[REWRITE_PAGES];
};

struct kept {
    struct kept_page pages[MAX_KEPT_PAGES]; /* sorted */
    uint32_t count;
    struct rewrite rewrites[MAX_REWRITES];
    uint64_t retry_at; /* when to look for pages to rewrite, or NEVER */
    bool has_news;     /* a rewrite has ended */
    /* Any thread may read these two. */
    _Atomic uint64_t due; /* when the last rewrite can start; 0 if nothing is kept */
    _Atomic int error;    /* of the last rewrite that failed */
};

enum renewal_phase {
    RENEWAL_IDLE,
    RENEWAL_QUIESCING, /* commands in flight are ending */
    RENEWAL_FLUSHING,
    RENEWAL_PROBING,  /* a second connection is being made, while the first is set aside */
    RENEWAL_REJOINING /* the server takes only one, so the first has been closed */
};

struct renewal {
    enum renewal_phase phase;
    uint64_t serving;        /* the question's number */
    struct connection aside; /* its handle is NULL unless it is probing */
    _Atomic int doorbell;    /* the worker's, or -1 until it is known */

    _Atomic uint64_t
        asked;            /* the number of the question that is waiting, or 0; read unlocked too */
    pthread_mutex_t lock; /* guards that and the rest, which any thread may use */
    pthread_cond_t answered;
    uint64_t questions;
    uint64_t least;
    uint64_t bytes;
    int error;
    char reason[REASON_BYTES];
};

struct nbd_image {
    struct image base;
    struct endpoint *endpoint;
    const struct logger *logger;
    bool cancelled;
    struct connection connection;
    struct renewal renewal;
    uint64_t least_bytes; /* the image has this size or is about to, so no export may be smaller */
    struct pause_watch watch; /* on while the server has work */
    struct suspects suspects;
    struct kept kept;
    struct witnesses witnesses;
    bool change_failed; /* so the server may have data that no flush has covered */

    /* Each job is on one of these. */
    struct list unsent; /* wholly or in part; they take turns */
    struct list sent;
    struct list unflushed;
    struct list flushing;
    struct list held; /* refused by kept_admit */
    uint64_t last_job;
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
    uint8_t *landing;
    uint8_t *zeros; /* ZEROS_BYTES of them */
};

static inline struct nbd_image *nbd_image_of(struct image *image)
{
    return CONTAINER_OF(image, struct nbd_image, base);
}

static inline bool connection_is_broken(const struct connection *connection)
{
    return nbd_aio_is_dead(connection->handle) > 0 || nbd_aio_is_closed(connection->handle) > 0;
}

/* When a connection that stays silent is given up. */
static inline uint64_t connection_silence_limit(const struct nbd_image *image)
{
    return image->connection.heard_at +
           (image->base.timeout << min_u32(image->connection.fruitless, MAX_DOUBLINGS));
}

/* These two start and stop the clock against which the server must make progress. */

static inline void connection_expect_answer(struct nbd_image *image)
{
    if (image->base.expected_since == 0) {
        pause_watch_hold(&image->watch);
        image->base.expected_since = monotonic_now();
    }
}

static inline void connection_expect_nothing(struct nbd_image *image)
{
    if (image->base.expected_since != 0) {
        image->base.expected_since = 0;
        pause_watch_release(&image->watch);
    }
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
/* What the image's advance does, unless a renewal is probing. */
void connection_advance(struct nbd_image *image, int doorbell);
/* Works on a new connection, and may wait. The result is as for handshake_check. */
int connection_attempt(struct nbd_image *image, int doorbell, char reason[REASON_BYTES]);
/* After that has succeeded. */
void connection_establish(struct nbd_image *image);
/* Takes its leave of the server if that is quick. Accepts a connection without a handle. */
void connection_close(struct connection *connection);

/* renewal.c: learning the export's size, which only a handshake tells. */

void renewal_init(struct renewal *renewal);
void renewal_destroy(struct renewal *renewal);
/* The image's advance and its prepare_growth. */
void renewal_advance(struct image *base, int doorbell);
int renewal_measure(struct image *base, uint64_t least, uint64_t *bytes, struct failure *failure);

/* verify.c: telling whether a new connection leads to the same contents. */

/* Takes witnesses from a task that has ended. */
void verify_learn(struct nbd_image *image, const struct image_task *task, int result);
/* Goes on reading them, while no command is in use. The result is as for handshake_check. */
int verify_check(struct nbd_image *image, char reason[REASON_BYTES]);

/* suspects.c: changes of lost connections, which may still land. */

/* For when the handle has been closed, before its commands are released. */
void suspects_note_loss(struct nbd_image *image);
void suspects_start_clock(struct suspects *suspects, uint64_t until);
/* True if any has expired. */
bool suspects_expire(struct suspects *suspects);
uint64_t suspects_next_expiry(const struct suspects *suspects);
bool suspects_cover(const struct suspects *suspects, page_id page);
/* False if the job is known to write the same bytes. */
bool suspect_threatens(const struct suspect *suspect, const struct job *job);

/* kept.c: copies of newer data for suspect pages. */

/* Before a job's first command: copies what it must. False if the job has to wait. */
bool kept_admit(struct nbd_image *image, const struct job *job);
/* The index of the first copy of this page or a later one. */
uint32_t kept_find(const struct kept *kept, page_id page);
bool kept_is_being_rewritten(const struct kept *kept, struct page_range pages);
/* The resting of a rewrite's task, by which it is known. */
void kept_rewrite_rests(struct image_task *task);
bool kept_has(const struct kept *kept, page_id page);
void kept_correct_read(const struct kept *kept, const struct image_task *task);
void kept_note_connection(struct nbd_image *image);
/* Logs the ranges that were never written again. */
void kept_destroy(struct nbd_image *image);

/* rewrite.c: writing those copies again. */

/* Starts the rewrites that are due, and lets held jobs try again. It needs a connection. */
void rewrite_advance(struct nbd_image *image);
/* When that next has work. */
uint64_t rewrite_deadline(const struct nbd_image *image);
/* The image's settle. */
int rewrite_settle(struct image *base, uint64_t since);

/* jobs.c: from tasks to commands, and from answers to results. */

void jobs_start(struct image *base, struct image_task *task);
/* These two need an established connection. Each returns true if it has reported on a task. */
bool jobs_send(struct nbd_image *image);
bool jobs_collect(struct nbd_image *image);
/* For when the handle has been closed: every job starts from its beginning, or fails. */
void jobs_restart(struct nbd_image *image);
void jobs_note_loss(struct nbd_image *image); /* jobs_restart, if the closing was not planned */
void jobs_fail(struct nbd_image *image, int error);
void jobs_release_held(struct nbd_image *image);
/* True if a job that is not held reads or changes any of these. */
bool jobs_work_on(const struct nbd_image *image, struct page_range pages);

static inline bool jobs_exist(const struct nbd_image *image)
{
    return image->unsent.count + image->sent.count + image->unflushed.count +
               image->flushing.count + image->held.count >
           0;
}

/* commands.c: single commands and their buffers. */

/* The next command of a job, not yet sent. */
struct command command_plan(const struct nbd_image *image, struct job *job);
/* True if it must wait for a command in flight, with which it shares a block. */
bool command_collides(const struct nbd_image *image, const struct command *plan);
/* Frees the buffers of writes, if libnbd has sent them all. */
void commands_reuse_buffers(struct nbd_image *image);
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

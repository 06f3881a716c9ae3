/* A cache file and its image on two volatile disks. Every read is compared with the history. */
#ifndef TESTS_CACHEFILE_MACHINE_H
#define TESTS_CACHEFILE_MACHINE_H

#include "cachefile/cachefile.h"
#include "cachefile/support/history.h"

#define MAX_REQUESTS 1024

struct geometry {
    uint32_t image_pages; /* the last one is partial */
    uint32_t segments;
    uint32_t segment_blocks;
};

enum side {
    CACHE,
    IMAGE,
    SIDES
};

struct submission {
    struct io_request io;
    struct machine *machine;
    uint32_t change; /* its own number; for a read, how many came before it */
    bool busy;
};

struct machine {
    struct disk_observer observer;
    struct disk *disks[SIDES];
    struct geometry geometry;
    struct cachefile_tuning tuning;
    bool verify;
    struct cachefile *file;
    struct store *store; /* once it has started */
    struct store_client client;
    struct failure failure;

    /* All optional. Set them while nothing runs. The first two are those of struct disk_observer.
     */
    int (*before)(struct machine *machine, enum side side, enum io_kind kind, uint64_t offset);
    void (*during)(struct machine *machine);
    bool (*holds)(page_id page);
    void *context;

    _Atomic int fail[SIDES][IO_KINDS];            /* operations of a kind give this error */
    _Atomic bool hold[SIDES][IO_KINDS];           /* or wait */
    _Atomic uint32_t waiting;                     /* how many do */
    _Atomic uint32_t operations[SIDES][IO_KINDS]; /* that have begun */
    _Atomic uint32_t log_lines;

    /* observer.lock guards the rest. */
    pthread_cond_t ended;
    struct history history;
    uint32_t pending;
    int error;          /* of a request since the last machine_await */
    bool trusts_reads;  /* they are not compared, only kept */
    uint8_t *last_read; /* an image of what each page's last read gave */
    struct submission *requests;
    uint8_t *buffers;
};

/* The image has data in every page, and the cache file is formatted. Nothing is open. */
struct machine *machine_create(struct geometry geometry, enum cachefile_mode mode);

/* The disks, history and tuning as a kill leaves them. observer.lock is held, if anything runs. */
struct machine *machine_copy(const struct machine *machine);
void machine_cut_power(struct machine *machine, struct random *random);

/* Stops it first, if need be. */
void machine_destroy(struct machine *machine);

int machine_open(struct machine *machine);
struct cachefile_info machine_info(const struct machine *machine);
struct cachefile_stats machine_stats(const struct machine *machine);

/* For a file that is open. -EXDEV if it takes the image for another. A failure closes the file. */
int machine_start(struct machine *machine);
int machine_mount(struct machine *machine); /* both */
void machine_stop(struct machine *machine); /* without draining */

/* Starts reads or writes of consecutive pages, or one zeroing. It waits where a pool would. */
void machine_submit(struct machine *machine, enum io_kind kind, page_id first, uint32_t count);

/* Waits for all requests, and returns an error that one of them has had. */
int machine_await(struct machine *machine);
int machine_do(struct machine *machine, enum io_kind kind, page_id first,
               uint32_t count); /* both */

/* Covers the changes that have ended, and waits for no others. */
void machine_sync(struct machine *machine);
int machine_drain(struct machine *machine);

/* The next data or hole; the image's size if there is none. */
uint64_t machine_seek(struct machine *machine, enum io_kind kind, uint64_t offset, int *error);

/* Reads every page. What it finds is from then on the only right answer, as after a recovery. */
int machine_read_all(struct machine *machine);

/* Reads and drains everything, and checks the image's stable sectors. Nothing may fail. */
void machine_check_all(struct machine *machine);

#endif

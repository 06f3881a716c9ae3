/*
 * The session loop. One thread receives, and serves each request itself, so a hit never crosses
 * threads. When it is about to wait for anything, it first hands the receiving to another thread,
 * so a miss does not hold up a hit; standby.h has the exception. While that one cannot keep up and
 * processors are free, helpers receive beside it. A helper that has to wait, or finds nothing to
 * do, just ceases to be one.
 */
#ifndef FUSE_LOOP_H
#define FUSE_LOOP_H

#include <stddef.h>
#include <stdint.h>

#include "base/util.h"
#include "base/wait.h"

#define LOOP_MAX_WRITE MIB

struct loop_client {
    int device;
    const _Atomic uint64_t *spin; /* nanoseconds */
    uint32_t max_threads;         /* with this many waiting, requests stay in the kernel's queue */
    bool remote;                  /* the image is on a server */
    uint32_t queues;              /* most threads that receive at once; from 1 to 32 */
    /* The request is valid during the call. A write's data starts on a page boundary. */
    void (*serve)(struct loop_client *client, uint8_t *request, size_t length);
    /* There will be no more requests: 0 after an unmount, or else a negative errno. */
    void (*ended)(struct loop_client *client, int error);
};

struct loop;

/* The client must outlive the loop. */
int loop_start(struct loop_client *client, struct loop **started);

/* Within serve: the time limit of the kernel's request. libfuse has no way to pass it along. */
struct deadline *loop_deadline(void);

/* Within serve: true if the recent requests came from one caller, one at a time. */
bool loop_caller_is_alone(void);

/* Within serve: a number below client->queues, which no other receiving thread has. */
uint32_t loop_queue(void);

/*
 * Within serve: a write's data is no longer needed. It may go, and it stops counting against the
 * memory limit that would keep other requests waiting in the kernel.
 */
void loop_release_data(void);

/* Stops receiving, lets the requests that were received finish, and frees the loop. */
void loop_stop(struct loop *loop);

#endif

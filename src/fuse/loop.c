#include "config.h"

#include "fuse/loop.h"

#include <errno.h>
#include <linux/fuse.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>

#include "base/list.h"
#include "base/monotonic.h"
#include "base/page.h"
#include "base/region.h"
#include "base/wait.h"
#include "fuse/receiver.h"
#include "fuse/standby.h"

/*
 * Each thread has a buffer for the largest request, of which only the touched part takes memory.
 * Two budgets bound the total. Past the first, requests stay in the kernel's queue; past the
 * second, threads that are not receiving give back what their present request does not need.
 */
#define MAX_HELD_BYTES (6 * MIB)
#define MAX_SPARE_BYTES (3 * MIB)

/*
 * If nobody has received for this long, the requests of the next moment have been waiting in the
 * kernel. Their time limit counts from the start of the pause, or each few would get one of their
 * own.
 */
#define LONG_PAUSE (900 * MILLISECOND)
#define BACKLOG_TIME (200 * MILLISECOND)

/* A caller is alone after so many requests with nobody else's between, and no backlog. */
#define ALONE_REQUESTS 32
#define BRIEF_WAIT (400 * MICROSECOND)
/* Each wait that is not brief takes so many that are to be made up for. */
#define LONG_WAIT_COST 4
#define MAX_BRIEF_WAITS 16

#define BUFFER_BYTES (LOOP_MAX_WRITE + 2 * PAGE_BYTES)
#define REQUEST_START (PAGE_BYTES - sizeof(struct fuse_in_header) - sizeof(struct fuse_write_in))

/* Gets the receiver out of a blocking read. */
#define WAKE_SIGNAL SIGURG

struct worker {
    struct relief relief;
    struct loop *loop;
    pthread_t thread;
    sem_t called; /* posted to make an idle worker the receiver, or to end it */
    uint8_t *buffer;
    size_t touched; /* how much of the buffer has memory behind it */
    size_t length;  /* of the present request */
    struct deadline deadline;
    bool relieved;       /* it has handed the receiving on */
    uint64_t brief_wait; /* the standby's number, if it waits without having done that */
    uint64_t waiting_since;
    uint32_t queue; /* 0, unless it was called as a helper */

    /* Under the loop's lock. */
    size_t held; /* its shares of the loop's totals */
    size_t spare;
    struct link idle_link;
    struct link link;
};

struct loop {
    struct loop_client *client;
    struct receiver receiver; /* belongs to the receiving worker */
    uint64_t paused_at;       /* these two as well, and while there is none, to the lock's holder */
    uint64_t backlog_until;   /* or 0 */
    _Atomic bool stopping;
    struct standby standby;
    /* Hints, which any worker may update. */
    _Atomic uint32_t caller;
    _Atomic uint32_t same_caller; /* requests, up to ALONE_REQUESTS */
    _Atomic uint32_t brief_waits;
    _Atomic uint32_t helpers; /* a bit for the queue of each; it changes under the lock */

    pthread_mutex_t lock; /* guards the rest */
    struct worker *receiving;
    struct list workers;
    struct list idle; /* the latest first, whose memory is warmest */
    size_t held;
    size_t spare;
};

static _Thread_local struct worker *this_worker;

static void *work(void *argument);
static void relieve(struct relief *relief);

static void free_worker(struct worker *worker)
{
    sem_destroy(&worker->called);
    region_destroy(worker->buffer, BUFFER_BYTES, 1);
    free(worker);
}

/* Adds an idle worker. The lock is held. */
static int add_worker(struct loop *loop)
{
    struct worker *const worker = calloc(1, sizeof *worker);

    if (worker == NULL) {
        return -ENOMEM;
    }
    worker->relief.call = relieve;
    worker->loop = loop;
    worker->buffer = region_create(BUFFER_BYTES, 1);
    sem_init(&worker->called, 0, 0);

    const int error =
        worker->buffer != NULL ? thread_start(&worker->thread, "bc-fuse", work, worker) : -ENOMEM;
    if (error != 0) {
        free_worker(worker);
        return error;
    }
    list_append(&loop->workers, &worker->link);
    list_prepend(&loop->idle, &worker->idle_link);
    return 0;
}

/* Books a worker's buffer: the first held bytes are in use, and the rest is kept if it may be. */
static void account(struct loop *loop, struct worker *worker, size_t held)
{
    loop->held += held - worker->held;
    loop->spare -= worker->spare;
    worker->held = held;
    worker->spare = 0;
    if (worker == loop->receiving) {
        return;
    }
    /* A page's worth is always kept, or small writes would fault it in again each time. */
    const size_t needed = (size_t)max_u64(REQUEST_START + held, 2 * PAGE_BYTES);
    const size_t spare = worker->touched > needed ? worker->touched - needed : 0;
    if (loop->spare + spare > MAX_SPARE_BYTES) {
        region_release(worker->buffer, needed, BUFFER_BYTES);
        worker->touched = needed;
    } else {
        worker->spare = spare;
        loop->spare += spare;
    }
}

static bool needs_receiver(const struct loop *loop)
{
    return loop->receiving == NULL && loop->held <= MAX_HELD_BYTES && !loop->stopping;
}

/* An idle or a new worker for this queue, or NULL. The lock is held. */
static struct worker *take_idle(struct loop *loop, uint32_t queue)
{
    if (loop->idle.count == 0 &&
        (loop->workers.count >= loop->client->max_threads || add_worker(loop) != 0)) {
        return NULL;
    }
    struct worker *const worker = CONTAINER_OF(list_pop(&loop->idle), struct worker, idle_link);

    worker->queue = queue;
    return worker;
}

/* Picks the next receiver, if there is to be one, for the caller to post. The lock is held. */
static struct worker *appoint(struct loop *loop)
{
    if (!needs_receiver(loop) || (loop->receiving = take_idle(loop, 0)) == NULL) {
        return NULL; /* the next worker to finish takes over */
    }
    account(loop, loop->receiving, 0);
    return loop->receiving;
}

static void call_helper(struct loop *loop)
{
    pthread_mutex_lock(&loop->lock);
    const uint32_t queue = (uint32_t)__builtin_ctzll(~(uint64_t)(loop->helpers | 1));
    struct worker *const helper =
        queue < loop->client->queues && !loop->stopping ? take_idle(loop, queue) : NULL;
    if (helper != NULL) {
        loop->helpers |= 1U << queue;
    }
    pthread_mutex_unlock(&loop->lock);
    if (helper != NULL) {
        sem_post(&helper->called);
    }
}

bool loop_caller_is_alone(void)
{
    return this_worker->queue == 0 && !this_worker->relieved && this_worker->loop->helpers == 0 &&
           this_worker->loop->same_caller == ALONE_REQUESTS;
}

static void note_caller(struct loop *loop, uint32_t caller)
{
    if (caller != loop->caller) {
        loop->caller = caller;
        loop->same_caller = 0;
    } else if (loop->same_caller < ALONE_REQUESTS) {
        loop->same_caller++;
    }
}

static void note_wait(struct loop *loop, uint64_t duration)
{
    const uint32_t count = loop->brief_waits;

    loop->brief_waits = duration < BRIEF_WAIT ? min_u32(count + 1, MAX_BRIEF_WAITS)
                                              : count - min_u32(count, LONG_WAIT_COST);
}

/* True if the receiver's wait is unlikely to hold anybody up. */
static bool may_keep_post(struct loop *loop)
{
    if (!loop_caller_is_alone()) {
        return false;
    }
    if (receiver_has_backlog(&loop->receiver)) {
        loop->same_caller = 0;
        return false;
    }
    return loop->brief_waits >= MAX_BRIEF_WAITS / 2;
}

/* The receiver's buffer is not booked, since only its own thread knows what it needs. */
static void relieve_late(struct standby *standby)
{
    struct loop *const loop = CONTAINER_OF(standby, struct loop, standby);

    loop->brief_waits = 0;
    pthread_mutex_lock(&loop->lock);
    loop->receiving = NULL;
    struct worker *const successor = appoint(loop);
    if (successor == NULL && loop->backlog_until == 0) {
        loop->paused_at = monotonic_coarse();
    }
    pthread_mutex_unlock(&loop->lock);
    if (successor != NULL) {
        sem_post(&successor->called);
    }
}

static void relieve(struct relief *relief)
{
    struct worker *const worker = CONTAINER_OF(relief, struct worker, relief);
    struct loop *const loop = worker->loop;

    deadline_start(&worker->deadline);
    worker->waiting_since = monotonic_now();
    if (may_keep_post(loop)) {
        worker->brief_wait = standby_begin(&loop->standby);
        return;
    }
    worker->relieved = true;
    pthread_mutex_lock(&loop->lock);
    if (worker->queue == 0) {
        loop->receiving = NULL;
    }
    loop->helpers &= ~(1U << worker->queue);
    account(loop, worker, worker->length);
    struct worker *const successor = appoint(loop);
    if (worker->queue == 0 && successor == NULL && loop->backlog_until == 0) {
        loop->paused_at = monotonic_coarse();
    }
    pthread_mutex_unlock(&loop->lock);
    if (successor != NULL) {
        sem_post(&successor->called);
    }
}

struct deadline *loop_deadline(void)
{
    return &this_worker->deadline;
}

uint32_t loop_queue(void)
{
    return this_worker->queue;
}

void loop_release_data(void)
{
    struct worker *const worker = this_worker;

    worker->length = 0;
    if (worker->relieved) {
        pthread_mutex_lock(&worker->loop->lock);
        account(worker->loop, worker, 0);
        struct worker *const successor = appoint(worker->loop);
        pthread_mutex_unlock(&worker->loop->lock);
        if (successor != NULL) {
            sem_post(&successor->called);
        }
    }
}

/* After a request that had to wait, or a turn as a helper. True if the worker is to receive right
 * away. */
static bool rejoin(struct worker *worker)
{
    struct loop *const loop = worker->loop;

    pthread_mutex_lock(&loop->lock);
    /* The standby has decided to relieve it, and is about to. */
    while (loop->receiving == worker) {
        pthread_mutex_unlock(&loop->lock);
        monotonic_sleep(BRIEF_WAIT);
        pthread_mutex_lock(&loop->lock);
    }
    loop->held -= worker->held;
    worker->held = 0;
    worker->queue = 0;
    const bool receives = needs_receiver(loop);
    if (receives) {
        const uint64_t now = monotonic_coarse();

        loop->receiving = worker;
        if (loop->backlog_until == 0 && now > loop->paused_at + LONG_PAUSE) {
            loop->backlog_until = now + BACKLOG_TIME;
        }
    } else {
        list_prepend(&loop->idle, &worker->idle_link);
    }
    account(loop, worker, 0);
    pthread_mutex_unlock(&loop->lock);
    return receives;
}

/* Serves what has arrived in the worker's buffer. */
static void serve(struct worker *worker, size_t length, uint64_t since)
{
    worker->length = length;
    worker->touched = (size_t)max_u64(worker->touched, REQUEST_START + length);
    worker->relieved = false;
    worker->deadline = (struct deadline){.since = since};
    worker->brief_wait = worker->waiting_since = 0;
    wait_set_relief(&worker->relief);
    worker->loop->client->serve(worker->loop->client, worker->buffer + REQUEST_START, length);
    wait_set_relief(NULL);
    if (worker->brief_wait != 0) {
        worker->relieved = !standby_end(&worker->loop->standby, worker->brief_wait);
    }
    if (worker->waiting_since != 0) {
        note_wait(worker->loop, monotonic_now() - worker->waiting_since);
    }
}

/* Any error, the end included, is left for the receiver to meet. */
static void help(struct worker *worker)
{
    struct loop *const loop = worker->loop;
    struct receiver receiver = receiver_for_helper(&loop->receiver);

    worker->relieved = false;
    while (!loop->stopping && !worker->relieved) {
        const ssize_t length = receiver_next_to_help(&receiver, worker->buffer + REQUEST_START,
                                                     BUFFER_BYTES - REQUEST_START);

        if (length <= 0) {
            break;
        }
        serve(worker, (size_t)length, 0);
    }
    if (!worker->relieved) {
        pthread_mutex_lock(&loop->lock);
        loop->helpers &= ~(1U << worker->queue);
        pthread_mutex_unlock(&loop->lock);
    }
}

/* Receives and serves until the loop stops, or another worker has taken over. */
static void receive(struct worker *worker)
{
    struct loop *const loop = worker->loop;
    struct loop_client *const client = loop->client;
    uint8_t *const request = worker->buffer + REQUEST_START;

    while (!loop->stopping) {
        /* After a request that is left waiting for a server, the next is unlikely to come soon. */
        const bool left_waiting = worker->deadline.waited && worker->waiting_since == 0;
        const uint64_t spin = left_waiting && client->remote ? 0 : *client->spin;

        if (receiver_wants_help(&loop->receiver)) {
            call_helper(loop);
        }
        const ssize_t length = receiver_next(&loop->receiver, spin, loop->helpers != 0, request,
                                             BUFFER_BYTES - REQUEST_START);

        if (length == -EINTR || length == -ENOENT || length == -EAGAIN) {
            continue;
        }
        if (length <= 0) {
            loop->stopping = true;
            client->ended(client, length == -ENODEV ? 0 : (int)length);
            break;
        }
        if (loop->backlog_until != 0 && monotonic_coarse() > loop->backlog_until) {
            loop->backlog_until = 0;
        }
        note_caller(loop, ((const struct fuse_in_header *)request)->pid);
        serve(worker, (size_t)length, loop->backlog_until != 0 ? loop->paused_at : 0);
        if (worker->relieved && !rejoin(worker)) {
            return;
        }
    }
    pthread_mutex_lock(&loop->lock);
    loop->receiving = NULL;
    pthread_mutex_unlock(&loop->lock);
}

static void *work(void *argument)
{
    struct worker *const worker = argument;
    sigset_t wake;

    this_worker = worker;
    sigemptyset(&wake);
    sigaddset(&wake, WAKE_SIGNAL);
    pthread_sigmask(SIG_UNBLOCK, &wake, NULL);
    do {
        if (sem_wait(&worker->called) != 0) {
            continue;
        }
        const bool helps = worker->queue != 0;
        if (helps) {
            help(worker);
        }
        if (!helps || rejoin(worker)) {
            receive(worker);
        }
    } while (!worker->loop->stopping);
    return NULL;
}

static void interrupt_only(int number)
{
    (void)number;
}

int loop_start(struct loop_client *client, struct loop **started)
{
    struct loop *const loop = calloc(1, sizeof *loop);

    if (loop == NULL) {
        return -ENOMEM;
    }
    sigaction(WAKE_SIGNAL, &(struct sigaction){.sa_handler = interrupt_only}, NULL);
    loop->client = client;
    receiver_init(&loop->receiver, client->device);
    pthread_mutex_init(&loop->lock, NULL);

    loop->standby.relieve = relieve_late;

    int error = standby_start(&loop->standby);
    pthread_mutex_lock(&loop->lock);
    error = error != 0 ? error : add_worker(loop);
    struct worker *const first = error == 0 ? appoint(loop) : NULL;
    pthread_mutex_unlock(&loop->lock);
    if (error != 0) {
        loop_stop(loop);
        return error;
    }
    sem_post(&first->called);
    *started = loop;
    return 0;
}

void loop_stop(struct loop *loop)
{
    /* Under the lock, so that no worker is being added after this. */
    pthread_mutex_lock(&loop->lock);
    loop->stopping = true;
    pthread_mutex_unlock(&loop->lock);

    for (const struct link *link = loop->workers.first; link != NULL; link = link->next) {
        sem_post(&CONTAINER_OF(link, struct worker, link)->called);
    }
    for (const struct link *link = loop->workers.first; link != NULL; link = link->next) {
        const pthread_t thread = CONTAINER_OF(link, struct worker, link)->thread;

        /* A signal that comes just before the read is lost, hence the repeats. */
        while (pthread_tryjoin_np(thread, NULL) == EBUSY) {
            pthread_kill(thread, WAKE_SIGNAL);
            monotonic_sleep(100 * MICROSECOND);
        }
    }
    standby_stop(&loop->standby);
    for (const struct link *link; (link = list_pop(&loop->workers)) != NULL;) {
        free_worker(CONTAINER_OF(link, struct worker, link));
    }
    receiver_destroy(&loop->receiver);
    pthread_mutex_destroy(&loop->lock);
    free(loop);
}

/* A user's request on a range of bytes: one object, from the code that receives it to the volume.
 */
#ifndef VOLUME_REQUEST_H
#define VOLUME_REQUEST_H

#include <sys/uio.h>

#include "base/util.h"
#include "base/wait.h"

#define REQUEST_MAX_READ MIB
/* Requests that are received side by side come from different queues, which share no counter. */
#define REQUEST_QUEUES 8

/* The length that makes a range from offset 0 the whole volume. */
#define ALL_BYTES UINT64_MAX

/* Whatever part of a range lies past the volume's end is ignored. */
enum request_kind {
    REQUEST_READ,
    REQUEST_WRITE,     /* -ENOSPC if nothing fits */
    REQUEST_ZERO,      /* a preallocated image keeps its space */
    REQUEST_DISCARD,   /* zeroes too, and the space may go */
    REQUEST_WRITE_OUT, /* ends once the store has the range's earlier writes */
    REQUEST_SYNC,      /* and once those, and all earlier zeroings, are on stable storage */
    REQUEST_WARM,      /* caches the range, with reads that let users' go first */
    REQUEST_SEEK_DATA, /* these two move the offset, as lseek does */
    REQUEST_SEEK_HOLE
};

struct request;

struct read_sink {
    /*
     * Gets a read's one answer: its bytes, which are valid during the call, or an error and none.
     * vector[-1] is the sink's to use, for a header. It must not wait for I/O.
     */
    void (*answer)(struct read_sink *sink, const struct request *request, int error,
                   struct iovec *vector, uint32_t count);
};

struct request {
    enum request_kind kind;
    uint64_t offset;
    uint64_t length;
    struct deadline *deadline; /* requests that serve one call of a user's share it */
    uint32_t queue;

    /* For a write. */
    const uint8_t *data;
    bool sync;    /* it ends once it is on stable storage */
    uint64_t gap; /* and so many bytes before it, which were zeroed for it */

    /* For a read. */
    struct read_sink *sink;
    bool async;     /* the answer may come later, on any thread, with a copy of the request */
    bool alone;     /* no other request is expected before its answer */
    uint64_t tag;   /* these two are for the sink */
    uint64_t began; /* on the monotonic clock */
};

#endif

/*
 * Where an NBD image finds its server: at a URI, or in a child process. An endpoint holds the
 * image's lock. Once the image is open, only the scheduler's worker calls dial, explain and
 * connected.
 */
#ifndef IMAGE_ENDPOINT_H
#define IMAGE_ENDPOINT_H

#include "image/registry.h"

#define REASON_BYTES 1024

struct endpoint;

struct endpoint_ops {
    /* Without a URI: returns a socket that is connected to the server, or an error and why. */
    int (*dial)(struct endpoint *endpoint, char reason[REASON_BYTES]);
    /* Turns libnbd's message about a connection into one without secrets. */
    void (*explain)(struct endpoint *endpoint, const char *message, char reason[REASON_BYTES]);
    /* Optional: a handshake has succeeded. */
    void (*connected)(struct endpoint *endpoint);
    void (*announce_close)(struct endpoint *endpoint);
    /* After the last connection. A server that is away is not worth waiting for. */
    void (*close)(struct endpoint *endpoint, bool away);
};

struct endpoint {
    const struct endpoint_ops *ops;
    const char *name; /* for messages */
    const char *uri;  /* for libnbd, or NULL */
    struct identity identity;
    struct image *container;       /* see struct image */
    const char *fixed_size_advice; /* likewise */
    bool fenced;                   /* no write of one connection can land once there is another */
};

/* Connects. The endpoint is the image's from now on, and is closed with it, or after a failure. */
int nbd_image_open(struct endpoint *endpoint, const struct image_config *config,
                   struct image **opened, struct failure *failure);

#endif

/*
 * An NBD server that runs as a child: the part of its endpoint that does not depend on what it
 * serves. It is started by the first attempt to connect, and again by any that finds it gone. One
 * that still listens is never killed, since it may hold the only copy of the disk.
 */
#ifndef IMAGE_CHILD_CHILD_H
#define IMAGE_CHILD_CHILD_H

#include "image/child/output.h"
#include "image/child/process.h"
#include "image/endpoint.h"

struct child {
    struct endpoint endpoint;
    char name[PATH_MAX];
    struct secrets secrets;
    const struct logger *logger;
    uint64_t timeout;
    char program[PATH_MAX];
    struct process_plan plan; /* the user sets its command and lock */
    struct process process;
    struct child_output output;
    int address;         /* of its socket, or -1 */
    bool has_served;     /* this process, or an earlier one */
    bool is_fresh;       /* this process has not */
    uint64_t deaf_since; /* when it first refused a connection, or 0 */
    struct log_limit exits;
};

static inline struct child *child_of(struct endpoint *endpoint)
{
    return CONTAINER_OF(endpoint, struct child, endpoint);
}

/* Sets up a zeroed child. child_destroy must follow. */
void child_init(struct child *child, const struct endpoint_ops *ops,
                const struct image_config *config);

/* Once it has its name and command: finds the program, and gets ready to run it in that folder. */
int child_prepare(struct child *child, const char *directory, struct failure *failure);

/* For struct endpoint_ops. */
int child_dial(struct endpoint *endpoint, char reason[REASON_BYTES]);
void child_explain(struct endpoint *endpoint, const char *message, char reason[REASON_BYTES]);
void child_connected(struct endpoint *endpoint);

/* Ends the process. With away, it gets little time for that. False if it may be alive still. */
bool child_destroy(struct child *child, bool away);

#endif

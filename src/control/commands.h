/* The daemon's side of blkcachectl; protocol.h says what each command does. Thread-safe. */
#ifndef CONTROL_COMMANDS_H
#define CONTROL_COMMANDS_H

#include "attach/attachment.h"
#include "control/meter.h"

struct control {
    struct meter meter;
    struct image *image;
    struct attachment *attachment;
    _Atomic bool no_drain; /* the unmount that ends the mount has asked for that */

    /* The daemon, which has the options, does these. */
    void (*describe)(struct control *control, struct control_report *report);
    /* For CONTROL_SET, CONTROL_REMOUNT and CONTROL_CONFIRM. It may cut the list up. */
    int (*reconfigure)(struct control *control, unsigned command, char *list,
                       struct failure *failure);
};

struct control_call {
    unsigned command;
    dev_t device;     /* of the mounted filesystem */
    uint64_t channel; /* a number for the caller's descriptor, which no other open one has */
    struct deadline *deadline;
    /* What the caller sent, which the answer replaces. */
    union {
        struct control_report report;
        struct control_set set;
        struct control_range range;
        struct control_process process;
        struct control_path path;
        struct control_end end; /* which begins with the message of CONTROL_UNMOUNT */
        struct control_drain drain;
        struct control_pin pin;
        struct control_grow grow;
    } message;
};

/* 0 if the caller may give the command; may_read says that it has opened the file for reading. */
int control_admit(unsigned command, uid_t caller, bool may_read);

/* Serves a call that was admitted. The result is 0 or a positive errno, as the protocol has it. */
int control_serve(struct control *control, struct control_call *call);

/* The last descriptor of a channel has been closed. Takes back what it has left unfinished. */
void control_hang_up(struct control *control, uint64_t channel);

#endif

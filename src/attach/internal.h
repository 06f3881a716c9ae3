/* What the files of an attachment share. */
#ifndef ATTACH_INTERNAL_H
#define ATTACH_INTERNAL_H

#include "attach/attachment.h"
#include "attach/device.h"
#include "attach/verdict.h"
#include "cachefile/cachefile.h"

struct attachment {
    struct attachment_config config;
    struct device device;
    struct cachefile *file; /* NULL without one */
    bool started;           /* the file's store owns it */

    /* These serve the mounting. */
    struct findings findings;
    struct verdict verdict;
    struct wait_report report;
    struct cachefile_options options;

    pthread_mutex_t lock; /* guards the rest and config.tuning; held while the mark is written */
    struct mark_place place;
    struct mark mark;
    bool keeps_mark;   /* false for most read-only mounts */
    uint64_t mark_due; /* from when a drain may write the mark again */
    struct log_limit failures;
    struct cachefile_binding binding;
};

/* The size that the cache file is to have if it holds no changes. */
uint64_t attachment_wanted_bytes(const struct attachment *attachment);

/*
 * Writes the mark, with the positions that the log has reached, and then the image's stamp, which
 * that may have moved. The caller holds the lock, or is the only thread.
 */
int attachment_write_mark(struct attachment *attachment, bool changes, struct failure *failure);

/* The cache file's callbacks. */
void attachment_note_drain(void *context);
int attachment_settle_image(void *context);

#endif

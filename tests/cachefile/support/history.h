/*
 * The model: every change that was ever asked for. Each sector that is written names its place and
 * its version, so that stale and misplaced bytes can be told from the right ones.
 */
#ifndef TESTS_CACHEFILE_HISTORY_H
#define TESTS_CACHEFILE_HISTORY_H

#include "cachefile/support/disk.h"

#define MAX_CHANGES 4096
#define ZEROS 0            /* the version of a zeroed page */
#define GARBAGE UINT32_MAX /* and of bytes that were never written to this place */
#define NOT_ENDED UINT32_MAX

/* An epoch is the time between two syncs. */
struct change {
    uint32_t first;
    uint32_t count;
    uint32_t version;
    uint32_t begun_in;
    uint32_t ended_in; /* NOT_ENDED for good if it failed, or the power did */
};

struct history {
    uint64_t bytes; /* of the image; whole sectors */
    uint32_t epoch;
    uint32_t versions;
    uint32_t count;
    struct change changes[MAX_CHANGES];
};

/* Returns the change's number. */
uint32_t history_begin(struct history *history, page_id first, uint32_t count, uint32_t version);
void history_end(struct history *history, uint32_t change);

void history_fill_page(const struct history *history, page_id page, uint32_t version,
                       uint8_t *data);

/* GARBAGE unless all of the page has one version. */
uint32_t history_version_of(const struct history *history, page_id page, const uint8_t *data);

/* True for the newest version that has ended among the first so many changes, and later ones. */
bool history_allows(const struct history *history, uint32_t changes, page_id page,
                    uint32_t version);

/* True if the page was zeroed by this change or a later one. */
bool history_zeroes(const struct history *history, uint32_t from, page_id page);

/* A recovery has shown this version, which decides the fate of changes that never ended. */
void history_settle(struct history *history, page_id page, uint32_t version);

/* True if the whole image has every change that has ended. */
bool history_is_current(const struct history *history, const uint8_t *image);

/* True if a power cut in some epoch could have left a plain disk like this. */
bool history_could_leave(const struct history *history, const uint8_t *image);

#endif

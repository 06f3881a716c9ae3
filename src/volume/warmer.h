/* Starting warm: loading a warm file's pages in the background, and saving the next one. */
#ifndef VOLUME_WARMER_H
#define VOLUME_WARMER_H

#include "pool/pool.h"

struct warmer;

/*
 * Reads the file. Whatever is wrong with its content is only a warning; it fails if there is no
 * folder for it. The pool and the logger must outlive the warmer.
 */
int warmer_create(const char *path, struct bc_pool *pool, const struct logger *logger,
                  struct warmer **created, struct failure *failure);

/* The rest accept NULL. */

void warmer_start(struct warmer *warmer);

/* Starts no more reads, and does not wait. */
void warmer_interrupt(struct warmer *warmer);

/* Saves the pool's pages, after which the pool can only be destroyed. A failure is a warning. */
void warmer_save(struct warmer *warmer);

void warmer_destroy(struct warmer *warmer);

#endif

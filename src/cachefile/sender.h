/* Sending a batch to the image. Nothing else writes the image. */
#ifndef CACHEFILE_SENDER_H
#define CACHEFILE_SENDER_H

#include "cachefile/batch.h"
#include "cachefile/state.h"

struct sender;

/* NULL if memory is short. */
struct sender *sender_create(struct cachefile *file);

/* Once the image's store has ended all requests. Accepts NULL. */
void sender_destroy(struct sender *sender);

/*
 * Returns 0 once the image has all of the batch on stable storage. After an error all of it must
 * be sent again. Only -ECANCELED, for file->stopping, leaves requests in flight. No lock is held.
 */
int sender_send(struct sender *sender, struct batch *batch);

#endif

/* Which cache sizes a simulation should try, and which it can. */
#ifndef REPLAY_SIZES_H
#define REPLAY_SIZES_H

#include "replay/simulation.h"

/* Powers of two, up to one that holds all these pages or as far as memory allows. */
void sizes_pick(struct simulation *simulation, uint64_t distinct_pages);

/* Fails if the pools, once full, would not fit in the machine's memory together. */
int sizes_check(const struct simulation *simulation, struct failure *failure);

#endif

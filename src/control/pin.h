/* Pinning, which the pool calls wiring, for ranges of bytes. Thread-safe. */
#ifndef CONTROL_PIN_H
#define CONTROL_PIN_H

#include "base/text.h"
#include "control/protocol.h"
#include "volume/volume.h"

/* One call of CONTROL_PIN on a channel. It returns 0 or a negative errno, and sets the answer. */
int pin_step(struct volume *volume, uint64_t channel, struct control_pin *message,
             struct deadline *deadline);

void pin_release(struct volume *volume, struct control_range range);

/* A cache_size that allows so many pinned pages, rounded up. */
struct size_text pin_cache_size(uint64_t pages);

#endif

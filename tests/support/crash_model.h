/*
 * A seeded workload on a disk with a volatile cache, and a ledger of what each byte may be.
 *
 * The disk keeps writes in a journal until a sync. A power cut keeps any part of the journal, in
 * any order. A failed sync drops it, and the next one succeeds all the same, as Linux does.
 */
#ifndef TESTS_CRASH_MODEL_H
#define TESTS_CRASH_MODEL_H

#include "support/fixture.h"

struct crash_model_plan {
    uint64_t stream; /* picks the workload */
    const struct policy *policy;
    bool cleaning;
    bool write_through;
    bool cut_power; /* check every kind of cut, at each step and each operation of the image */
    /* The image's operations from fail_from to fail_to fail, counting from 1. */
    uint32_t fail_from;
    uint32_t fail_to;
    /* Called with true before the pool is built, and with false once the workload is over. */
    void (*arm)(bool armed);
};

struct crash_model_result {
    uint32_t operations; /* of the image, during the workload */
    uint32_t errors;     /* that calls returned */
    uint32_t cuts;
};

/*
 * Fails the test if a read is wrong, a promised byte is missing, or the data does not reach the
 * disk once the faults are over, unless every sync then says that data was lost.
 */
struct crash_model_result crash_model_run(const struct crash_model_plan *plan);

#endif

/*
 * The crash simulator: a seeded workload on a machine. At an I/O, it copies both disks as a power
 * cut would leave them, recovers the copy, and checks it; so one run covers every moment. The
 * workload itself also goes on from kills and power cuts. The seed fixes the workload, but not the
 * order in which the cache file's threads run.
 */
#ifndef TESTS_CACHEFILE_SIMULATOR_H
#define TESTS_CACHEFILE_SIMULATOR_H

#include "cachefile/support/machine.h"

/* A ring of six or seven segments of eight blocks, which hold fewer pages than the image has. */
#define TINY(variant) ((struct geometry){28, 6 + (variant) / 2 % 2, 8})

struct plan {
    uint64_t stream; /* of random numbers */
    struct geometry geometry;
    enum cachefile_mode mode;
    bool retunes; /* the mode keeps changing */
    uint32_t steps;
    uint32_t longest;            /* request, in pages */
    uint32_t cut_every;          /* I/O, on average; 0 for never */
    uint32_t cut_recovery_every; /* likewise, while a copy recovers and drains */
    bool crashes;                /* the workload goes on from copies */

    /* These operations of one disk fail. The first has the number 1. */
    enum side failing;
    uint32_t fail_from;
    uint32_t fail_to;
    /* Optional. Switches the failing of allocations on and off. */
    void (*arm)(bool on);
};

struct outcome {
    uint32_t operations; /* of the failing disk, up to the workload's end */
    uint32_t errors;     /* that the workload saw */
    uint32_t cuts;
    uint32_t recovery_cuts;
    uint32_t torn; /* recoveries that left out a commit */
    uint32_t laps;
};

struct outcome simulate(const struct plan *plan);

/* Steps of that workload, with no fault and no restart. Returns once its requests have ended. */
void simulate_steps(struct machine *machine, struct random *random, uint32_t steps);

/* Cuts the power of a copy, and checks its recovery. */
void simulate_power_cut(struct machine *machine, struct random *random);

/* BLKCACHE_ROUNDS, or 1. */
int simulator_rounds(void);

/* The first number, or under a sanitizer the second. */
uint32_t simulator_effort(uint32_t plain, uint32_t sanitized);

#endif

#include "config.h"

#include "support/allocations.h"

#include <errno.h>
#include <pthread.h>

#include "base/hash_table.h"

static _Atomic bool armed;
static _Atomic uint32_t allocations;
static uint32_t fail_from;
static uint32_t fail_to;

static bool fails(void)
{
    const uint32_t number = armed ? ++allocations : 0;

    return number != 0 && number >= fail_from && number <= fail_to;
}

/* The linker sends the code under test here. */
#define WRAP(type, name, failure, parameters, arguments)                                           \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters;                                                                 \
    type __wrap_##name parameters                                                                  \
    {                                                                                              \
        return fails() ? (failure) : __real_##name arguments;                                      \
    }

WRAP(void *, malloc, NULL, (size_t size), (size))
WRAP(void *, calloc, NULL, (size_t count, size_t size), (count, size))
WRAP(void *, realloc, NULL, (void *old, size_t size), (old, size))
WRAP(void *, aligned_alloc, NULL, (size_t alignment, size_t size), (alignment, size))
WRAP(void *, region_create, NULL, (uint64_t count, uint64_t size), (count, size))
WRAP(int, hash_table_insert, -ENOMEM, (struct hash_table * table, uint64_t key, uint32_t value),
     (table, key, value))
WRAP(int, thread_start, -EAGAIN,
     (pthread_t * thread, const char *name, void *(*run)(void *), void *argument),
     (thread, name, run, argument))
WRAP(void *, region_create_huge, NULL, (uint64_t count, uint64_t size), (count, size))

void allocations_plan_faults(uint32_t first, bool for_good)
{
    allocations = 0;
    fail_from = first;
    fail_to = for_good ? UINT32_MAX : first;
}

void allocations_arm(bool on)
{
    armed = on;
}

bool allocations_have_failed(void)
{
    return allocations >= fail_from;
}

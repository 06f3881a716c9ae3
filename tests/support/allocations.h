/* Makes allocations and new threads fail. A program that uses it links with WRAP_ALLOCATIONS. */
#ifndef TESTS_ALLOCATIONS_H
#define TESTS_ALLOCATIONS_H

#include <stdbool.h>
#include <stdint.h>

/* Counts from 1 again. This one will fail, and with for_good all after it too. */
void allocations_plan_faults(uint32_t first, bool for_good);

/* They count, and fail, only while this is on. */
void allocations_arm(bool on);

bool allocations_have_failed(void);

#endif

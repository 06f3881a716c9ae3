/* The registry's policies by number, for tests that loop over them. */
#ifndef TESTS_POLICIES_H
#define TESTS_POLICIES_H

#include <stddef.h>

#include "policy/replacer.h"

static inline int policy_count(void)
{
    int count = 1; /* the default */

    while (policy_names()[count] != NULL) {
        count++;
    }
    return count;
}

#endif

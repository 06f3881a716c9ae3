/* The policies that the mount tests run with. lib.sh reads the quoted names too. */
#ifndef TESTS_MOUNT_POLICIES_H
#define TESTS_MOUNT_POLICIES_H

static const char *const policies[] = {"adaptive", "lru-k", "lru", "clock", "arc"};

#endif

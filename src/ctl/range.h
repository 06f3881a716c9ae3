/* What the commands that take TARGET [OFFSET LENGTH] share. */
#ifndef CTL_RANGE_H
#define CTL_RANGE_H

#include "control/protocol.h"
#include "ctl/target.h"

/* Reads the words, opens the target and runs the action, which like this returns the exit status.
 */
int range_command(int argc, char **argv,
                  int (*action)(const struct target *target, struct control_range range));

/* GO_ON, or the exit status if the range starts past the end of a file of this size. */
int range_check(const struct target *target, struct control_range range, uint64_t bytes);

#endif

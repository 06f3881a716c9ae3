/*
 * Calls on a mount that may take long. No signal ends a process whose request the daemon has taken,
 * so a child makes each call, and Ctrl-C can end the command. Each returns what its call does, with
 * errno.
 */
#ifndef CONTROL_CALL_H
#define CONTROL_CALL_H

#include <stdbool.h>

/* An ioctl whose argument is a struct of the size that the command says. */
int call_exchange(int descriptor, unsigned command, void *argument);

int call_flush(int descriptor, bool collect_mapped);
int call_fsync(int descriptor);

#endif

#include "config.h"

#include "control/call.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/subprocess.h"
#include "control/protocol.h"

#define FSYNC 0 /* in place of a command */

struct call {
    int result;
    int error;
    _Alignas(uint64_t) char argument[_IOC_SIZEMASK];
};

static void perform(struct call *call, int descriptor, unsigned command, unsigned long value)
{
    const unsigned long argument = _IOC_SIZE(command) > 0 ? (uintptr_t)call->argument : value;

    call->result = command == FSYNC ? fsync(descriptor) : ioctl(descriptor, command, argument);
    call->error = errno;
}

static void perform_in_child(struct call *call, int descriptor, unsigned command,
                             unsigned long value)
{
    const pid_t parent = getpid();
    const pid_t child = fork();

    if (child == 0) {
        /* The signal withdraws a request that is still queued. Otherwise it holds up no pipe. */
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        subprocess_keep_only(descriptor);
        if (getppid() == parent) {
            perform(call, descriptor, command, value);
        }
        _exit(0);
    }
    if (child > 0) {
        TEMP_FAILURE_RETRY(waitpid(child, NULL, 0));
    } else {
        perform(call, descriptor, command, value);
    }
}

static int make_call(int descriptor, unsigned command, void *argument, unsigned long value)
{
    struct call *const call =
        mmap(NULL, sizeof *call, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    if (call == MAP_FAILED) {
        return -1;
    }
    call->result = -1;
    call->error = EINTR;
    if (argument != NULL) {
        memcpy(call->argument, argument, _IOC_SIZE(command));
    }
    perform_in_child(call, descriptor, command, value);
    if (argument != NULL) {
        memcpy(argument, call->argument, _IOC_SIZE(command));
    }
    const int result = call->result;
    const int error = call->error;

    munmap(call, sizeof *call);
    errno = error;
    return result;
}

int call_exchange(int descriptor, unsigned command, void *argument)
{
    return make_call(descriptor, command, argument, 0);
}

int call_flush(int descriptor, bool collect_mapped)
{
    return make_call(descriptor, CONTROL_FLUSH, NULL, collect_mapped);
}

int call_fsync(int descriptor)
{
    return make_call(descriptor, FSYNC, NULL, 0);
}

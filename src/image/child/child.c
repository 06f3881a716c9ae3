#include "config.h"

#include "image/child/child.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "image/child/socket.h"

/* A process closes its sockets before it can be reaped. */
#define EXIT_DELAY (50 * MILLISECOND)
/* What a server gets to end by itself. */
#define SHORT_GRACE SECOND
#define LEAST_GRACE (5 * SECOND)

void child_init(struct child *child, const struct endpoint_ops *ops,
                const struct image_config *config)
{
    child->endpoint = (struct endpoint){.ops = ops, .name = child->name};
    child->logger = config->logger;
    child->timeout = max_u64(config->timeout, LEAST_GRACE);
    child->plan.program = child->program;
    child->plan.directory = child->plan.lock = child->address = -1;
    child->output.name = child->name;
    child->output.secrets = &child->secrets;
    child->output.logger = config->logger;
}

static const char *program_name(const struct child *child)
{
    return basename(child->plan.command[0]);
}

static int refuse_missing(const struct child *child, struct failure *failure)
{
    static const char *const packages[][2] = {{"nbdkit", "nbdkit"},
                                              {"qemu-nbd", "qemu-utils"},
                                              {"qemu-storage-daemon", "qemu-system-common"}};
    const char *const program = child->plan.command[0];

    for (size_t i = 0; i < LENGTH(packages); i++) {
        if (strcmp(program, packages[i][0]) == 0) {
            return FAIL(failure, -ENOENT, "%s: %s is not found in PATH; install it (Debian: %s)",
                        child->name, program, packages[i][1]);
        }
    }
    return FAIL(failure, -ENOENT, "%s: %s is not found in PATH; install it, or give its path",
                child->name, program);
}

int child_prepare(struct child *child, const char *directory, struct failure *failure)
{
    int error = process_find_program(child->plan.command[0], child->program);

    if (error == -ENOENT) {
        return refuse_missing(child, failure);
    }
    if (error == 0 &&
        (child->plan.directory = open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC)) < 0) {
        error = -errno;
    }
    if (error == 0) {
        error = child_output_start(&child->output);
    }
    child->plan.output = child->output.pipe[1];
    return error == 0 ? 0
                      : FAIL(failure, error, "%s: cannot run %s: %s", child->name,
                             child->plan.command[0], strerror(-error));
}

static void describe_exit(const struct child *child, char *text, size_t capacity)
{
    const int status = child->process.status;

    if (WIFSIGNALED(status)) {
        snprintf(text, capacity, "%.64s was ended by signal %d (%s)", program_name(child),
                 WTERMSIG(status), strsignal(WTERMSIG(status)));
    } else {
        snprintf(text, capacity, "%.64s exited with status %d", program_name(child),
                 WEXITSTATUS(status));
    }
}

static void close_address(struct child *child)
{
    if (child->address >= 0) {
        close(child->address);
    }
    child->address = -1;
}

/* Only the server keeps the listener, so that its end also ends a connection that is waiting. */
static int start(struct child *child, char reason[REASON_BYTES])
{
    close_address(child);

    const int listener = child->plan.listener = private_socket_listen(&child->address);
    const int client = listener >= 0 ? private_socket_connect(child->address) : listener;
    const int error = client >= 0 ? process_start(&child->process, &child->plan) : client;

    if (listener >= 0) {
        close(listener);
    }
    if (client < 0) {
        snprintf(reason, REASON_BYTES, "cannot make a socket in /dev/shm or /tmp: %s",
                 strerror(-error));
    } else if (error != 0) {
        snprintf(reason, REASON_BYTES, "cannot run %.512s: %s", child->program, strerror(-error));
        close(client);
    }
    child_output_guard(&child->output, child->has_served ? 0 : child->process.id);
    child->is_fresh = true;
    child->deaf_since = 0;
    return error != 0 ? error : client;
}

/* A server that has closed its socket is on its way out, and can never serve again. */
static bool await_deaf_server(struct child *child)
{
    child->deaf_since = child->deaf_since != 0 ? child->deaf_since : monotonic_now();
    if (monotonic_now() >= child->deaf_since + LEAST_GRACE) {
        process_stop(&child->process, SHORT_GRACE);
    }
    return process_await_exit(&child->process, EXIT_DELAY);
}

int child_dial(struct endpoint *endpoint, char reason[REASON_BYTES])
{
    struct child *const child = child_of(endpoint);

    if (!process_await_exit(&child->process, 0)) {
        const int client = private_socket_connect(child->address);

        if (client >= 0) {
            return client;
        }
        if (client != -ECONNREFUSED || !await_deaf_server(child)) {
            snprintf(reason, REASON_BYTES, "%.64s takes no connection: %s", program_name(child),
                     strerror(-client));
            return client;
        }
    }
    /* One that never served has had its say as the reason of a failed attempt. */
    if (child->has_served && !child->is_fresh) {
        describe_exit(child, reason, REASON_BYTES);
        log_limited(child->logger, &child->exits,
                    child->process.status == 0 ? BC_LOG_INFO : BC_LOG_WARN,
                    "%s: %s; starting it again", child->name, reason);
    }
    return start(child, reason);
}

void child_explain(struct endpoint *endpoint, const char *message, char reason[REASON_BYTES])
{
    struct child *const child = child_of(endpoint);
    const bool exited = process_await_exit(&child->process, child->is_fresh ? EXIT_DELAY : 0);
    char said[OUTPUT_HELD_BYTES];
    char cause[REASON_BYTES - OUTPUT_HELD_BYTES - 8];

    child_output_take(&child->output, said);
    if (strstr(said, OUTPUT_SOCKET_IGNORED) != NULL) {
        snprintf(cause, sizeof cause, "a script must start the server with exec");
    } else if (exited) {
        describe_exit(child, cause, sizeof cause);
    } else if (*said != '\0' && strstr(message, "no export named") != NULL) {
        /* That is how nbdkit answers whenever its plugin cannot open the disk. */
        snprintf(cause, sizeof cause, "the server refused the connection");
    } else {
        secrets_censor(&child->secrets, message, NULL, cause, sizeof cause);
    }
    if (*said == '\0') {
        snprintf(reason, REASON_BYTES, "%s%s", cause,
                 child->has_served ? "" : "; an NBD server must take systemd's socket activation");
    } else {
        snprintf(reason, REASON_BYTES, "%s (%s)", said, cause);
    }
}

void child_connected(struct endpoint *endpoint)
{
    struct child *const child = child_of(endpoint);

    child_output_guard(&child->output, 0);
    child->has_served = true;
    child->is_fresh = false;
    child_output_release(&child->output);
}

bool child_destroy(struct child *child, bool away)
{
    const uint64_t grace = away || child->is_fresh ? SHORT_GRACE : child->timeout;

    child_output_guard(&child->output, 0);
    if (!process_stop(&child->process, grace) && child->has_served) {
        log_message(child->logger, BC_LOG_WARN, "%s: killed %s, which did not end in %g seconds",
                    child->name, program_name(child), (double)grace / (double)SECOND);
    }
    child_output_stop(&child->output);
    close_address(child);
    if (child->plan.directory >= 0) {
        close(child->plan.directory);
    }
    secrets_destroy(&child->secrets);
    return !child->process.stuck;
}

/*
 * A user's command as the server. If its disk is known to be in a local file, that file has the
 * lock and the mark. Otherwise they go by the command.
 */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "image/child/arguments.h"
#include "image/child/child.h"
#include "image/child/command.h"
#include "image/child/nbdkit.h"
#include "image/child/servers.h"
#include "image/lock.h"
#include "image/mark.h"

struct command_server {
    struct child child;
    uint64_t key;       /* of the lock, without a container */
    const char **words; /* the command as it is run */
    char script[PATH_MAX];
};

static struct command_server *server_of(struct endpoint *endpoint)
{
    return CONTAINER_OF(child_of(endpoint), struct command_server, child);
}

static void announce_close(struct endpoint *endpoint)
{
    if (endpoint->container != NULL) {
        image_announce_close(endpoint->container);
    } else {
        image_lock_announce_key_release(child_of(endpoint)->plan.lock, server_of(endpoint)->key);
    }
}

static void close_server(struct endpoint *endpoint, bool away)
{
    struct child *const child = child_of(endpoint);

    /* Something that the server started may have left its group, and kept the descriptor. */
    if (child_destroy(child, away) && child->plan.lock >= 0) {
        image_lock_release(child->plan.lock);
    }
    if (endpoint->container != NULL) {
        image_close(endpoint->container);
    } else if (child->plan.lock >= 0) {
        close(child->plan.lock);
    }
    free(server_of(endpoint)->words);
    free(server_of(endpoint));
}

static int prepare(struct command_server *server, const char *const *command, size_t plugin,
                   struct failure *failure)
{
    struct child *const child = &server->child;
    int error = command_show(command, child->name, &child->secrets, failure);

    child->plan.command = command;
    if (error == 0 && arguments_name_wrapper(command)) {
        return FAIL(failure, -EINVAL,
                    "%s: %s would keep the socket from the server, which would then listen on the "
                    "network; name the server itself",
                    child->name, command[0]);
    }
    if (error != 0 || (error = child_prepare(child, ".", failure)) != 0) {
        return error;
    }
    server->words = nbdkit_name_script(command, plugin, child->program, server->script);
    if (server->words == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    child->plan.command = server->words;
    return 0;
}

static int lock_file(struct child *child, const char *const *command, const struct arguments *found,
                     const struct image_config *config, struct failure *failure)
{
    struct endpoint *const endpoint = &child->endpoint;
    const struct file_image_config file = {.io = IMAGE_IO_BUFFERED,
                                           .read_only = config->read_only,
                                           .admits_qemu = found->server == SERVER_QEMU};
    const int error =
        file_image_open(found->path, &file, config->logger, &endpoint->container, failure);

    if (error == 0) {
        child->plan.lock = file_image_lock_descriptor(endpoint->container);
        snprintf(endpoint->identity.text, sizeof endpoint->identity.text,
                 IDENTITY_COMMAND "-%016" PRIx64 "@%.290s", command_identity(command),
                 image_identity(endpoint->container).text);
    }
    return error;
}

static int lock_command(struct command_server *server, const char *const *command, bool scratch,
                        const struct image_config *config, struct failure *failure)
{
    struct child *const child = &server->child;
    struct endpoint *const endpoint = &child->endpoint;

    server->key = scratch ? mark_new_generation() : command_lock_key(command);
    snprintf(endpoint->identity.text, sizeof endpoint->identity.text,
             IDENTITY_COMMAND ":%016" PRIx64, scratch ? server->key : command_identity(command));
    if (scratch) {
        endpoint->fixed_size_advice = "a disk that ends with its server cannot grow";
    }
    return image_lock_key(server->key, child->name, config->read_only, config->logger,
                          &child->plan.lock, failure);
}

int command_image_open(const char *const *command, const struct image_config *config,
                       struct image **opened, struct failure *failure)
{
    static const struct endpoint_ops ops = {child_dial, child_explain, child_connected,
                                            announce_close, close_server};
    struct command_server *const server = calloc(1, sizeof *server);
    const struct arguments found = arguments_read(command);

    if (server == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    child_init(&server->child, &ops, config);

    int error = prepare(server, command, found.plugin, failure);
    if (error == 0) {
        error = found.path != NULL ? lock_file(&server->child, command, &found, config, failure)
                                   : lock_command(server, command, found.scratch, config, failure);
    }
    if (error != 0) {
        close_server(&server->child.endpoint, false);
        return error;
    }
    return nbd_image_open(&server->child.endpoint, config, opened, failure);
}

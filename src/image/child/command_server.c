/* A user's command as the server. Nothing is known of its disk, so the lock is on the command. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "image/child/child.h"
#include "image/child/command.h"
#include "image/child/nbdkit.h"
#include "image/child/servers.h"
#include "image/lock.h"
#include "image/mark.h"

struct command_server {
    struct child child;
    uint64_t key;
    const char **words; /* the command as it is run */
    char script[PATH_MAX];
};

static struct command_server *server_of(struct endpoint *endpoint)
{
    return CONTAINER_OF(child_of(endpoint), struct command_server, child);
}

static void announce_close(struct endpoint *endpoint)
{
    image_lock_announce_key_release(child_of(endpoint)->plan.lock, server_of(endpoint)->key);
}

static void close_server(struct endpoint *endpoint, bool away)
{
    struct child *const child = child_of(endpoint);

    child_destroy(child, away);
    if (child->plan.lock >= 0) {
        /* Something that the server started may have left its group, and kept the descriptor. */
        image_lock_release(child->plan.lock);
        close(child->plan.lock);
    }
    free(server_of(endpoint)->words);
    free(server_of(endpoint));
}

int command_image_open(const char *const *command, const struct image_config *config,
                       struct image **opened, struct failure *failure)
{
    static const struct endpoint_ops ops = {child_dial, child_explain, child_connected,
                                            announce_close, close_server};
    struct command_server *const server = calloc(1, sizeof *server);

    if (server == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    struct child *const child = &server->child;
    struct endpoint *const endpoint = &child->endpoint;

    child_init(child, &ops, config);
    child->plan.command = command;
    server->key = command_is_scratch(command) ? mark_new_generation() : command_key(command);
    snprintf(endpoint->identity.text, sizeof endpoint->identity.text, "command:%016" PRIx64,
             server->key);

    int error = command_show(command, child->name, &child->secrets, failure);
    if (error == 0) {
        error = child_prepare(child, ".", failure);
    }
    if (error == 0) {
        child->plan.command = server->words =
            nbdkit_name_script(command, child->program, server->script);
        error = server->words != NULL ? 0 : FAIL(failure, -ENOMEM, "out of memory");
    }
    if (error == 0) {
        error = image_lock_key(server->key, child->name, config->read_only, config->logger,
                               &child->plan.lock, failure);
    }
    if (error != 0) {
        close_server(endpoint, false);
        return error;
    }
    return nbd_image_open(endpoint, config, opened, failure);
}

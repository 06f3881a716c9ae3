/*
 * qemu-nbd as the server of the disk inside a file. The file is opened and locked as for a raw
 * mount, and qemu-nbd is told not to lock it, so that no other writer gets in while it restarts.
 */
#include "config.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "image/child/child.h"
#include "image/child/servers.h"

struct format_server {
    struct child child;
    const char *format;
    char file[NAME_MAX + 3]; /* "./NAME", from the child's working directory */
    char description[PATH_MAX + 16];
    char options[2 * NAME_MAX + 256];
    const char *command[8];
};

static struct format_server *server_of(struct endpoint *endpoint)
{
    return CONTAINER_OF(child_of(endpoint), struct format_server, child);
}

/* It asks no filesystem's server, because the name may now lead to this very mount. */
static bool still_has_name(const struct format_server *server, const struct statx *locked)
{
    struct statx named;

    return statx(server->child.plan.directory, server->file, AT_STATX_DONT_SYNC, STATX_INO,
                 &named) == 0 &&
           named.stx_ino == locked->stx_ino && named.stx_dev_major == locked->stx_dev_major &&
           named.stx_dev_minor == locked->stx_dev_minor;
}

/* Takes on the last part of the name that the file has now. */
static void follow_rename(struct format_server *server)
{
    char link[32];
    char path[PATH_MAX] = "";

    snprintf(link, sizeof link, "/proc/self/fd/%d", server->child.plan.lock);
    if (readlink(link, path, sizeof path - 1) > 0) {
        snprintf(server->file, sizeof server->file, "./%s", basename(path));
    }
}

/* By its name if it can, since QEMU looks for a backing file or an extent beside that. */
static void name_file(struct format_server *server)
{
    const struct child *const child = &server->child;
    struct statx locked = {0};

    statx(child->plan.lock, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO,
          &locked);

    char *out = server->options;
    out += sprintf(out,
                   "driver=%s,file.driver=%s,file.locking=off,file.cache.direct=%s,file.filename=",
                   server->format, S_ISBLK(locked.stx_mode) ? "host_device" : "file",
                   child->endpoint.container->direct ? "on" : "off");
    if (!still_has_name(server, &locked)) {
        follow_rename(server);
    }
    if (!still_has_name(server, &locked)) {
        sprintf(out, "/proc/self/fd/%d", PROCESS_LOCK_DESCRIPTOR);
        return;
    }
    for (const char *in = server->file; *in != '\0'; in++) {
        out = stpcpy(out, *in == ',' ? ",," : (char[]){*in, '\0'});
    }
}

static int dial(struct endpoint *endpoint, char reason[REASON_BYTES])
{
    name_file(server_of(endpoint));
    return child_dial(endpoint, reason);
}

static void announce_close(struct endpoint *endpoint)
{
    image_announce_close(endpoint->container);
}

static void close_server(struct endpoint *endpoint, bool away)
{
    child_destroy(child_of(endpoint), away);
    image_close(endpoint->container);
    free(server_of(endpoint));
}

static int open_container(struct child *child, const char *path, const struct image_config *config,
                          struct failure *failure)
{
    const struct file_image_config file = {.io = config->io, .read_only = config->read_only};
    const int error =
        file_image_open(path, &file, config->logger, &child->endpoint.container, failure);

    if (error == -ENOENT && !config->read_only) {
        return FAIL(failure, error, "%s: cannot open the image: %s; qemu-img create makes one",
                    path, strerror(ENOENT));
    }
    return error != 0 ? error : file_image_kind.show(path, child->name, failure);
}

static int prepare(struct format_server *server, const char *path, struct failure *failure)
{
    struct child *const child = &server->child;
    struct endpoint *const endpoint = &child->endpoint;
    const char *const name = basename(path);
    /* Without --persistent it serves one connection, so no two of them ever write side by side. */
    const char *const command[LENGTH(server->command)] = {
        "qemu-nbd",
        server->description, /* for ps */
        endpoint->container->read_only ? "--read-only" : "--discard=unmap",
        "--image-opts",
        server->options,
    };
    char directory[PATH_MAX];

    memcpy(server->command, command, sizeof command);
    snprintf(server->description, sizeof server->description, "--description=%s", child->name);
    snprintf(server->file, sizeof server->file, "./%s", name);
    snprintf(directory, sizeof directory, "%.*s.", (int)(name - path), path);
    snprintf(endpoint->identity.text, sizeof endpoint->identity.text, "%.8s@%.300s", server->format,
             image_identity(endpoint->container).text);
    endpoint->fenced = true;
    endpoint->fixed_size_advice = "only qemu-img resize can grow it, while it is not mounted";
    child->plan.command = server->command;
    child->plan.lock = file_image_lock_descriptor(endpoint->container);
    return child_prepare(child, directory, failure);
}

int format_image_open(const char *path, const char *format, const struct image_config *config,
                      struct image **opened, struct failure *failure)
{
    static const struct endpoint_ops ops = {dial, child_explain, child_connected, announce_close,
                                            close_server};
    struct format_server *const server = calloc(1, sizeof *server);

    if (server == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    child_init(&server->child, &ops, config);
    server->format = format;

    int error = open_container(&server->child, path, config, failure);
    if (error == 0) {
        error = prepare(server, path, failure);
    }
    if (error != 0) {
        close_server(&server->child.endpoint, false);
        return error;
    }
    return nbd_image_open(&server->child.endpoint, config, opened, failure);
}

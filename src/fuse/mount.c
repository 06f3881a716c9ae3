#include "config.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "fuse/internal.h"
#include "image/uri.h"

/*
 * Requests that may be waiting here, beyond io_depth. Clients with deep queues get fewer threads
 * than there are, so that some are always left for others' hits.
 */
#define EXTRA_BACKGROUND 128
#define EXTRA_THREADS 192

/* fusermount3 cannot unmount what it cannot find in the first 4 KiB of a line of the mount table.
 */
#define MAX_SOURCE_BYTES 255

/* libfuse's log function takes no context. */
static const struct logger *libfuse_logger;

int mountpoint_resolve(const char *path, struct mountpoint *mountpoint, struct failure *failure)
{
    struct mount_entry entry;
    struct stat status;

    if (uri_is_meant(path)) {
        /* It is not quoted, because it may hold secrets. */
        return FAIL(failure, -EINVAL, "the mountpoint is a URI; give IMAGE first, then MOUNTPOINT");
    }
    if (realpath(path, mountpoint->path) == NULL || stat(mountpoint->path, &status) != 0) {
        return errno != ENOTCONN
                   ? failure_from_errno(failure, path, "use it as the mountpoint")
                   : FAIL(failure, -ENOTCONN,
                          "%s: is a mount whose daemon has died; unmount it first", path);
    }
    if (!S_ISDIR(status.st_mode) && !S_ISREG(status.st_mode)) {
        return FAIL(failure, -EINVAL, "%s: the mountpoint must be a directory or a regular file",
                    path);
    }
    if (mount_table_find(mountpoint->path, &entry)) {
        return FAIL(failure, -EBUSY, "%s: is in use as a blkcache mount; unmount it first", path);
    }
    mountpoint->is_file = S_ISREG(status.st_mode);
    return 0;
}

static void negotiate(void *userdata, struct fuse_conn_info *connection)
{
    const struct mount *const mount = userdata;

    connection->max_write = LOOP_MAX_WRITE;
    connection->max_background = mount->config.io_depth + EXTRA_BACKGROUND;
    connection->congestion_threshold = connection->max_background;
    compat_negotiate(connection);
}

static void serve(struct loop_client *client, uint8_t *request, size_t length)
{
    struct mount *const mount = CONTAINER_OF(client, struct mount, client);

    if (data_serve(mount, request)) {
        return;
    }
    if (((const struct fuse_in_header *)request)->opcode == FUSE_INIT) {
        compat_see_init(request, length);
    }
    fuse_session_process_buf(mount->session, &(struct fuse_buf){.size = length, .mem = request});
}

static void ended(struct loop_client *client, int error)
{
    struct mount *const mount = CONTAINER_OF(client, struct mount, client);

    if (error != 0) {
        log_message(mount->config.logger, BC_LOG_ERROR, "cannot read the kernel's requests: %s",
                    strerror(-error));
    }
    mount_end(mount, error != 0 ? MOUNT_BROKEN : MOUNT_ENDED);
}

__attribute__((format(printf, 2, 0))) static void
log_for_libfuse(enum fuse_log_level level, const char *format, va_list arguments)
{
    static struct log_limit warnings;
    char text[512];

    vsnprintf(text, sizeof text, format, arguments);
    text[strcspn(text, "\n")] = '\0';
    if (level <= FUSE_LOG_WARNING) {
        log_limited(libfuse_logger, &warnings, BC_LOG_WARN, "%s", text);
    } else {
        log_message(libfuse_logger, BC_LOG_DEBUG, "%s", text);
    }
}

static struct fuse_session *create_session(struct mount *mount)
{
    const struct mount_config *const config = &mount->config;
    struct fuse_lowlevel_ops operations = {.init = negotiate};
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    struct fuse_session *session = NULL;
    const size_t excess =
        (size_t)max_u64(strlen(config->source), MAX_SOURCE_BYTES) - MAX_SOURCE_BYTES;
    char source[MAX_SOURCE_BYTES + 16];
    char *list = NULL;

    namespace_add_operations(&operations);
    file_add_operations(&operations);
    ioctl_add_operations(&operations);
    snprintf(source, sizeof source, "fsname=%s%s", excess > 0 ? "..." : "",
             config->source + excess);
    if (fuse_opt_add_opt(&list, "default_permissions,subtype=" PACKAGE_NAME) == 0 &&
        fuse_opt_add_opt(&list, config->read_only ? "ro" : "rw") == 0 &&
        (!config->no_atime || fuse_opt_add_opt(&list, "noatime") == 0) &&
        fuse_opt_add_opt_escaped(&list, source) == 0 &&
        (config->generic == NULL || fuse_opt_add_opt(&list, config->generic) == 0) &&
        fuse_opt_add_arg(&arguments, PACKAGE_NAME) == 0 &&
        fuse_opt_add_arg(&arguments, "-o") == 0 && fuse_opt_add_arg(&arguments, list) == 0) {
        session = fuse_session_new(&arguments, &operations, sizeof operations, mount);
    }
    fuse_opt_free_args(&arguments);
    free(list);
    return session;
}

/* libfuse and fusermount3 give their reasons on standard error; the first goes into our line. */
static int attach(struct mount *mount, struct failure *failure)
{
    const char *const path = mount->config.mountpoint->path;
    const int said = memfd_create("messages", MFD_CLOEXEC);
    const int saved = said >= 0 ? fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0) : -1;
    char reason[512] = "";

    if (saved >= 0) {
        dup2(said, STDERR_FILENO);
    }
    mount->session = create_session(mount);
    mount->mounted = mount->session != NULL && fuse_session_mount(mount->session, path) == 0;
    mount->device = mount_device_at(path);
    if (saved >= 0) {
        dup2(saved, STDERR_FILENO);
        close(saved);
    }
    const bool has_reason = said >= 0 && pread(said, reason, sizeof reason - 1, 0) > 0;
    if (said >= 0) {
        close(said);
    }
    if (!mount->mounted || compat_prepare(mount->session) != 0) {
        return FAIL(failure, -EIO, "%s: cannot mount: %.*s", path,
                    has_reason ? (int)strcspn(reason, "\n") : INT_MAX,
                    has_reason ? reason : "libfuse gave no reason");
    }
    libfuse_logger = mount->config.logger;
    fuse_set_log_func(log_for_libfuse);
    return 0;
}

int mount_create(const struct mount_config *config, struct mount **created, struct failure *failure)
{
    struct mount *const mount = calloc(1, sizeof *mount);

    if (mount == NULL) {
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    mount->config = *config;
    mount->file_inode = config->mountpoint->is_file ? FUSE_ROOT_ID : FUSE_ROOT_ID + 1;
    mount->volume = config->control->meter.volume;
    mount->mounted_at = config->control->meter.mounted_at;
    mount->modified_at = namespace_initial_mtime(mount);
    mount->told_bytes = volume_bytes(mount->volume);
    handles_init(&mount->handles);
    invalidator_init(&mount->invalidator);
    emptying_init(&mount->emptying, mount->volume, &mount->invalidator, config->logger);
    truncation_init(&mount->truncation, &mount->handles, mount->volume, &mount->invalidator);
    mount->end_bell = eventfd(0, EFD_CLOEXEC);

    const int error = mount->end_bell >= 0
                          ? attach(mount, failure)
                          : failure_from_errno(failure, config->mountpoint->path, "mount");
    if (error != 0) {
        mount_destroy(mount);
        return error;
    }
    *created = mount;
    return 0;
}

int mount_start(struct mount *mount, struct failure *failure)
{
    mount->sink.answer = data_answer;
    mount->config.control->meter.client = &mount->sink;
    mount->client = (struct loop_client){
        .device = fuse_session_fd(mount->session),
        .spin = mount->config.spin,
        .max_threads = mount->config.io_depth + EXTRA_THREADS,
        .remote = mount->config.control->image->timeout != 0,
        .queues = REQUEST_QUEUES,
        .serve = serve,
        .ended = ended,
    };
    int error = invalidator_start(&mount->invalidator, mount->session, mount->file_inode);
    if (error == 0) {
        error = loop_start(&mount->client, &mount->loop);
    }
    return error == 0 ? 0 : FAIL(failure, error, "cannot start serving: %s", strerror(-error));
}

bool mount_await_end(struct mount *mount, int signals)
{
    struct pollfd events[] = {{.fd = mount->end_bell, .events = POLLIN},
                              {.fd = signals, .events = POLLIN}};

    while (poll(events, LENGTH(events), -1) <= 0) {
        /* Stopped and continued, or traced. */
    }
    return events[0].revents != 0;
}

enum mount_end mount_end_cause(const struct mount *mount)
{
    return mount->end;
}

dev_t mount_device(const struct mount *mount)
{
    return mount->device;
}

/* The kernel drops the last closes of a mount that has gone. One that was cut off is still there.
 */
bool mount_has_writers(struct mount *mount)
{
    return handles_any_writable(&mount->handles) &&
           (mount_is_connected(mount) ||
            mount_device_at(mount->config.mountpoint->path) == mount->device);
}

enum mount_end mount_stop(struct mount *mount, bool lost_above, struct deadline *deadline)
{
    const uint64_t mapped_failures = mount->mapped_failures;

    if (mount->end == MOUNT_BROKEN) {
        /* Nothing is served any more, so the data goes out before anything that could wait. */
        volume_sync(mount->volume, deadline);
    } else {
        file_collect_mapped_changes(mount);
    }
    /* This too needs requests to be served. */
    invalidator_stop(&mount->invalidator);
    loop_stop(mount->loop);
    pool_await_async_reads(volume_pool(mount->volume));
    mount->lost_mapped_changes = mount->mapped_failures != mapped_failures;
    ioctl_finish(mount, lost_above, deadline);
    return mount->end;
}

bool mount_lost_mapped_changes(const struct mount *mount)
{
    return mount->lost_mapped_changes;
}

void mount_destroy(struct mount *mount)
{
    if (mount == NULL) {
        return;
    }
    invalidator_stop(&mount->invalidator);
    if (mount->mounted) {
        detach_mount(mount);
    }
    if (mount->session != NULL) {
        fuse_session_destroy(mount->session);
    }
    if (mount->end_bell >= 0) {
        close(mount->end_bell);
    }
    invalidator_destroy(&mount->invalidator);
    emptying_destroy(&mount->emptying);
    truncation_destroy(&mount->truncation);
    handles_destroy(&mount->handles);
    free(mount);
}

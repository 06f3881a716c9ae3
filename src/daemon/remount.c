#include "config.h"

#include "daemon/remount.h"

#include <errno.h>
#include <inttypes.h>
#include <mntent.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/mount_table.h"
#include "base/program.h"
#include "base/util.h"
#include "image/uri.h"

void remount_list_add(struct remount_list *list, const char *options)
{
    char *const text = list->request.text;
    const size_t used = strlen(text);
    const size_t room = sizeof list->request.text - used;

    list->too_long |=
        (size_t)snprintf(text + used, room, "%s%s", used > 0 ? "," : "", options) >= room;
}

/* A descriptor of the blkcache that is mounted there, or a negative errno. */
static int open_mount(const char *mountpoint, char path[PATH_MAX])
{
    struct mount_entry entry;

    if (realpath(mountpoint, path) == NULL) {
        return -errno;
    }
    if (!mount_table_find(path, &entry)) {
        return -ENODEV;
    }
    const int root = mount_open_root(path, &entry);
    return root >= 0 ? root : -errno;
}

/* The first of the kernel's own options that is asked for and that the mount lacks, or NULL. */
static const char *missing_flag(const char *path, const struct options *options)
{
    static const char *const flags[] = {"nosuid", "nodev",   "noexec",     "noatime",
                                        "sync",   "dirsync", "allow_other"};
    const struct mntent asked = {.mnt_opts = options->generic};

    for (size_t i = 0; i < LENGTH(flags) && asked.mnt_opts != NULL; i++) {
        if (hasmntopt(&asked, flags[i]) != NULL && !mount_table_has_option(path, flags[i])) {
            return flags[i];
        }
    }
    return NULL;
}

/* Returns 0, or an errno with the reason in request. */
static int ask(int root, unsigned command, const char *path, const struct options *options,
               const struct remount_list *list, struct control_set *request)
{
    const char *const flag = missing_flag(path, options);

    *request = list->request;
    if (flag != NULL) {
        snprintf(request->text, sizeof request->text, "%s cannot change without mounting again",
                 flag);
        return EINVAL;
    }
    if (list->too_long) {
        snprintf(request->text, sizeof request->text, "the options are too long to pass on");
        return EINVAL;
    }
    const int result = ioctl(root, command, request);
    if (result < 0) {
        snprintf(request->text, sizeof request->text, "%s",
                 errno == ENOTTY ? "its daemon is too old for this" : strerror(errno));
        return EIO;
    }
    request->text[sizeof request->text - 1] = '\0';
    return result;
}

int remount_change(const char *mountpoint, const struct options *options,
                   const struct remount_list *list)
{
    struct control_set request;
    char path[PATH_MAX];

    if (uri_is_meant(mountpoint)) {
        /* It is not quoted, because it may hold secrets. */
        return program_say(EXIT_USAGE, "cannot remount a URI; give IMAGE first, then MOUNTPOINT");
    }
    const int root = open_mount(mountpoint, path);
    if (root < 0) {
        return program_say(EXIT_FAILURE, "%s: cannot remount: %s", mountpoint,
                           root == -ENODEV ? "it is not a blkcache mount" : strerror(-root));
    }
    const int error = ask(root, CONTROL_REMOUNT, path, options, list, &request);
    close(root);
    return error == 0 ? EXIT_SUCCESS
                      : program_say(error == EINVAL ? EXIT_USAGE : EXIT_FAILURE,
                                    "%s: cannot remount: %s", mountpoint, request.text);
}

static bool has_image(int root, const struct image_source *image)
{
    struct control_status status = {0};
    struct failure failure;
    char shown[PATH_MAX];

    return ioctl(root, CONTROL_STATUS, &status) == 0 &&
           image_source_show(image, shown, &failure) == 0 && strcmp(shown, status.image) == 0;
}

bool remount_is_repeat(const struct image_source *image, const char *mountpoint,
                       const struct options *options, const struct remount_list *list, int *status)
{
    struct control_set request;
    char path[PATH_MAX];
    const int root = open_mount(mountpoint, path);

    if (root < 0) {
        return false;
    }
    const bool repeat = has_image(root, image);
    if (repeat) {
        struct remount_list longer = *list;
        char fingerprint[64];

        snprintf(fingerprint, sizeof fingerprint, OPTION_FINGERPRINT "%" PRIx64,
                 options->fingerprint);
        remount_list_add(&longer, fingerprint);
        *status = ask(root, CONTROL_CONFIRM, path, options, &longer, &request) == 0
                      ? EXIT_SUCCESS
                      : program_say(EXIT_FAILURE,
                                    "%s: is in use as a blkcache mount, and %s; unmount it first",
                                    mountpoint, request.text);
    }
    close(root);
    return repeat;
}

#include "config.h"

#include "image/child/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/util.h"

#define NAME "socket"

/* Through a descriptor, because an address has room for a short path only. */
static struct sockaddr_un address_at(int descriptor, const char *rest)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d%s", descriptor, rest);
    return address;
}

/* Returns a descriptor of the socket's file, which is deleted again, or a negative errno. */
static int bind_below(int listener, const char *parent)
{
    char path[PATH_MAX];

    snprintf(path, sizeof path, "%s/" PACKAGE_NAME ".XXXXXX", parent);
    if (mkdtemp(path) == NULL) {
        return -errno;
    }
    chmod(path, 0700); /* whatever the umask */

    const int folder = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    const struct sockaddr_un address = address_at(folder, "/" NAME);
    const int file =
        folder >= 0 && bind(listener, (const struct sockaddr *)&address, sizeof address) == 0 &&
                fchmodat(folder, NAME, 0600, 0) == 0
            ? openat(folder, NAME, O_PATH | O_CLOEXEC)
            : -1;
    const int result = file >= 0 ? file : -errno;

    if (folder >= 0) {
        unlinkat(folder, NAME, 0);
        close(folder);
    }
    rmdir(path);
    return result;
}

int private_socket_listen(int *address)
{
    /* The socket keeps its filesystem busy. The first is there from early boot to the very end. */
    const char *const parents[] = {"/dev/shm", getenv("XDG_RUNTIME_DIR"), getenv("TMPDIR"), "/tmp"};
    const int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int file = -ENOENT;

    if (listener < 0) {
        return -errno;
    }
    for (size_t i = 0; i < LENGTH(parents) && file < 0; i++) {
        file = parents[i] != NULL ? bind_below(listener, parents[i]) : file;
    }
    if (file >= 0 && listen(listener, SOMAXCONN) == 0) {
        *address = file;
        return listener;
    }
    const int error = file >= 0 ? -errno : file;

    if (file >= 0) {
        close(file);
    }
    close(listener);
    return error;
}

int private_socket_connect(int address)
{
    const struct sockaddr_un path = address_at(address, "");
    const int client = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (client >= 0 && connect(client, (const struct sockaddr *)&path, sizeof path) == 0) {
        return client;
    }
    const int error = -errno;

    if (client >= 0) {
        close(client);
    }
    return error;
}

/*
 * umount.fuse.blkcache, which umount(8) runs in place of the system call. It flushes, has umount do
 * the rest, and waits for the daemon if that was the mount's last copy. It never tells the daemon
 * to stop, since only the kernel knows whether a bind mount or another namespace still needs it.
 */
#include "config.h"

#include <errno.h>
#include <getopt.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/program.h"
#include "base/subprocess.h"
#include "umount/flush.h"

#define NAME "umount.fuse." PACKAGE_NAME
#define UMOUNT "/bin/umount"

enum {
    GO_ON = -1,
    ARGUMENT = 1,     /* what getopt_long returns for one, given a leading '-' */
    EXIT_UNMOUNT = 32 /* umount's status for a mount that stays */
};

struct request {
    const char *path;
    const char *namespace;
    bool force;
    bool lazy;
    bool no_table;
    bool read_only;
    bool verbose;
};

static int print_help(void)
{
    puts("Usage: " NAME " MOUNTPOINT [-flnrv] [-N NAMESPACE] [-t TYPE]\n"
         "Unmount a blkcache once its data is on stable storage. umount runs this program.\n"
         "\n"
         "  -f             cut the connection to the daemon, and do not wait\n"
         "  -l             detach the mount now, and do not wait\n"
         "  -n             leave /run/mount/utab alone\n"
         "  -r             if the mount is busy, make it read-only\n"
         "  -v             say what is done\n"
         "  -N NAMESPACE   work in the mount namespace that this file stands for\n"
         "  -t TYPE        has no effect\n"
         "  -h, --help     print this help\n"
         "  -V, --version  print the version\n"
         "\n"
         "The manual is " NAME "(8).");
    return EXIT_SUCCESS;
}

static int take_path(struct request *request, const char *path)
{
    if (request->path != NULL) {
        return program_say(EXIT_USAGE, "unexpected argument \"%s\"; give one MOUNTPOINT", path);
    }
    request->path = path;
    return GO_ON;
}

static int take(struct request *request, int option, char *const *argv)
{
    request->force |= option == 'f';
    request->lazy |= option == 'l';
    request->no_table |= option == 'n';
    request->read_only |= option == 'r';
    request->verbose |= option == 'v';
    switch (option) {
    case ARGUMENT:
        return take_path(request, optarg);
    case 'N':
        request->namespace = optarg;
        return GO_ON;
    case 'h':
        return print_help();
    case 'V':
        return program_print_version();
    case '?':
    case ':':
        return program_bad_option(option, argv);
    default:
        return GO_ON;
    }
}

/* GO_ON, or the exit status. libmount puts the options after the mountpoint. */
static int parse(struct request *request, int argc, char **argv)
{
    static const struct option names[] = {
        {"help", no_argument, NULL, 'h'}, {"version", no_argument, NULL, 'V'}, {0}};
    int status = GO_ON;

    for (int option; status == GO_ON &&
                     (option = getopt_long(argc, argv, "-:flnrvN:t:hV", names, NULL)) != -1;) {
        status = take(request, option, argv);
    }
    for (; status == GO_ON && optind < argc; optind++) {
        status = take_path(request, argv[optind]);
    }
    if (status == GO_ON && request->path == NULL) {
        program_say(0, "MOUNTPOINT is missing; see " NAME " --help");
        return EXIT_USAGE;
    }
    return status;
}

/* With --internal-only, umount does not run this program again. */
static int run_umount(const struct request *request)
{
    /* umount gives up its privileges if a user passes an option that is root's. */
    const bool root = getuid() == 0;
    const char *command[12] = {UMOUNT, "--internal-only"};
    const char **next = command + 2;

    if (root && request->path[0] == '/') {
        *next++ = "--no-canonicalize";
    }
    if (root && request->no_table) {
        *next++ = "--no-mtab";
    }
    if (request->force) {
        *next++ = "--force";
    }
    if (request->lazy) {
        *next++ = "--lazy";
    }
    if (request->read_only) {
        *next++ = "--read-only";
    }
    if (request->namespace != NULL) {
        *next++ = "--namespace";
        *next++ = request->namespace;
    }
    *next++ = "--";
    *next = request->path;

    const int status = subprocess_run(command, SUBPROCESS_SHOWN);
    return status >= 0 ? status
                       : program_say(EXIT_UNMOUNT, "%s: cannot run " UMOUNT ": %s", request->path,
                                     strerror(-status));
}

static void tell(const struct request *request, const char *news)
{
    if (request->verbose) {
        program_say(0, "%s: %s", request->path, news);
    }
}

static int unmount_flushed(const struct request *request, const struct flush *flush)
{
    tell(request, "the data is on stable storage");

    const int status = run_umount(request);
    if (status == EXIT_SUCCESS && flush_await_daemon(flush)) {
        tell(request, "the daemon has exited");
    }
    return status;
}

/* Neither a dead daemon nor a mount that is closed to this user may keep umount from working. */
static int unmount_unflushed(const struct request *request, int error)
{
    const bool dead = error == ENOTCONN || error == ECONNABORTED;

    if (!dead && error != EACCES && error != EPERM) {
        return program_say(EXIT_UNMOUNT,
                           "%s: stays mounted, because its daemon cannot be asked to flush: %s; "
                           "umount -l does not ask",
                           request->path, strerror(error));
    }
    const int status = run_umount(request);
    if (status == EXIT_SUCCESS) {
        program_say(0, "%s: unmounted, but %s", request->path,
                    dead ? "its daemon had died; what was not synced may be lost"
                         : "this user may not flush it; its daemon may still be writing");
    }
    return status;
}

static int unmount(const struct request *request)
{
    struct flush flush;

    /* These two are the way out when the daemon or the image hangs, so they must not touch it. */
    if (request->lazy || request->force) {
        return run_umount(request);
    }
    flush_mount(request->path, request->namespace, &flush);
    switch (flush.outcome) {
    case FLUSH_DONE:
        return unmount_flushed(request, &flush);
    case FLUSH_UNREACHABLE:
        return unmount_unflushed(request, flush.error);
    case FLUSH_UNWRITABLE:
        if (flush.drain.text[0] != '\0') {
            return program_say(EXIT_UNMOUNT, STAYS_UNDRAINED, request->path, flush.drain.text);
        }
        return program_say(EXIT_UNMOUNT,
                           "%s: stays mounted, because the data cannot be written: %s; %s, or give "
                           "the data up with blkcachectl unmount --force",
                           request->path, control_error_text(flush.error),
                           control_error_advice(flush.error));
    default:
        return program_say(EXIT_UNMOUNT,
                           "%s: is not a blkcache mount; \"findmnt -t fuse.blkcache\" lists them",
                           request->path);
    }
}

int main(int argc, char **argv)
{
    struct request request = {0};
    char path[PATH_MAX];

    program_start(NAME);
    /* If it were ignored, as it may be in the caller, the children's statuses would be lost. */
    signal(SIGCHLD, SIG_DFL);

    int status = parse(&request, argc, argv);
    if (status == GO_ON) {
        /* libmount's path is canonical already; one that was typed may not be. */
        if (request.namespace == NULL && !request.lazy && !request.force &&
            realpath(request.path, path) != NULL) {
            request.path = path;
        }
        status = unmount(&request);
    }
    return program_finish(status);
}

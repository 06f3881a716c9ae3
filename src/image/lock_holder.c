#include "config.h"

#include "image/lock_holder.h"

#include <fcntl.h>
#include <glob.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* Each lock is a line of fdinfo that ends with "FIRST LAST", where LAST may be "EOF". */
static bool lists_lock(const char *fdinfo, off_t first, off_t last)
{
    FILE *const file = fopen(fdinfo, "re");
    bool found = false;
    char line[256];

    if (file == NULL) {
        return false;
    }
    while (!found && fgets(line, sizeof line, file) != NULL) {
        if (strncmp(line, "lock:", strlen("lock:")) != 0 || strstr(line, "FLOCK") != NULL) {
            continue;
        }
        char *range = strchr(strrchr(line, ':'), ' ');
        found = range != NULL && strtoll(range, &range, 10) <= last &&
                (strstr(range, "EOF") != NULL || strtoll(range, NULL, 10) >= first);
    }
    fclose(file);
    return found;
}

/* It asks no filesystem's server, which could hang. */
static bool examine(long process, long descriptor, struct statx *status)
{
    char path[64];

    snprintf(path, sizeof path, "/proc/%ld/fd/%ld", process, descriptor);
    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_INO, status) == 0;
}

pid_t lock_holder_find(int descriptor, off_t first, off_t last)
{
    struct statx ours;
    struct statx theirs;
    glob_t found = {0};
    pid_t holder = 0;

    if (!examine(getpid(), descriptor, &ours)) {
        return 0;
    }
    glob("/proc/[1-9]*/fdinfo/*", GLOB_NOSORT, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc && holder == 0; i++) {
        const char *const path = found.gl_pathv[i];
        const long process = strtol(path + strlen("/proc/"), NULL, 10);

        if (process != getpid() && lists_lock(path, first, last) &&
            examine(process, strtol(strrchr(path, '/') + 1, NULL, 10), &theirs) &&
            theirs.stx_ino == ours.stx_ino && theirs.stx_dev_major == ours.stx_dev_major &&
            theirs.stx_dev_minor == ours.stx_dev_minor) {
            holder = (pid_t)process;
        }
    }
    globfree(&found);
    return holder;
}

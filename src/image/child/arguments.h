/*
 * What the words of a server's command say about its disk. They end with NULL. The grammars of
 * nbdkit and qemu-nbd are known, and nothing here depends on which files exist.
 */
#ifndef IMAGE_CHILD_ARGUMENTS_H
#define IMAGE_CHILD_ARGUMENTS_H

#include <stdbool.h>
#include <stddef.h>

enum server {
    SERVER_OTHER,
    SERVER_NBDKIT,
    SERVER_QEMU
};

struct arguments {
    enum server server;
    size_t plugin;    /* the index of nbdkit's, or 0 */
    size_t file;      /* the index of the word that names the disk's local file, or 0 */
    const char *path; /* in that word, or NULL */
    bool scratch;     /* the disk, or what is written to it, ends with the server */
    bool remote;      /* so the working directory has no say in which disk it is */
    bool relative;    /* some operand could be a relative path */
};

struct arguments arguments_read(const char *const *command);

/* True for a program such as sudo, which runs the server as another process than itself. */
bool arguments_name_wrapper(const char *const *command);

#endif

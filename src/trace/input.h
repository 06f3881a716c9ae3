/* A file's bytes, decompressed if it is gzip. Unlike gzread, it passes over nothing in silence. */
#ifndef TRACE_INPUT_H
#define TRACE_INPUT_H

#include <stdbool.h>
#include <stdint.h>
#include <zlib.h>

#include "base/log.h"

struct input {
    const char *name; /* for messages */
    int descriptor;
    uint64_t file_bytes; /* 0 unless it is a regular file */
    uint64_t bytes_read;
    bool started;
    bool compressed;
    bool within_member; /* a gzip file may be several, joined */
    z_stream stream;    /* its input is what is left of the buffer, compressed or not */
    uint8_t buffer[65536];
};

/* Takes a zeroed input. "-" is standard input. path must outlive it. */
int input_open(struct input *input, const char *path, struct failure *failure);
void input_close(struct input *input);

/* Returns how many bytes it stored, fewer than capacity only at the end, or an error. */
int input_read(struct input *input, char *bytes, uint32_t capacity, struct failure *failure);

#endif

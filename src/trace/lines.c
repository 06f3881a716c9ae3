#include "config.h"

#include "trace/lines.h"

#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>

#define RAW_BYTES 65536

struct lines {
    const char *name;
    gzFile file;
    bool converts; /* from UTF-16 */
    iconv_t converter;
    bool started;
    bool after_return; /* the last line ended with a CR, so an LF now is part of that ending */
    uint64_t number;
    size_t raw_count; /* bytes that are not converted yet */
    size_t next;      /* in text */
    size_t end;
    char raw[RAW_BYTES];
    char text[2 * RAW_BYTES];
    char line[LINES_MAX_LENGTH + 1];
};

int lines_open(const char *path, struct lines **opened, struct failure *failure)
{
    const bool standard = strcmp(path, "-") == 0;
    const int descriptor = standard ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);

    if (descriptor < 0) {
        return failure_from_errno(failure, path, "open the trace");
    }
    struct lines *const lines = calloc(1, sizeof *lines);
    if (lines == NULL || (lines->file = gzdopen(descriptor, "rb")) == NULL) {
        free(lines);
        close(descriptor);
        return FAIL(failure, -ENOMEM, "out of memory");
    }
    lines->name = standard ? "standard input" : path;
    *opened = lines;
    return 0;
}

void lines_close(struct lines *lines)
{
    if (lines != NULL) {
        if (lines->converts) {
            iconv_close(lines->converter);
        }
        gzclose(lines->file);
        free(lines);
    }
}

const char *lines_name(const struct lines *lines)
{
    return lines->name;
}

uint64_t lines_number(const struct lines *lines)
{
    return lines->number;
}

int lines_fail(const struct lines *lines, struct failure *failure, const char *format, ...)
{
    char cause[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    message_format(cause, format, arguments);
    va_end(arguments);
    return FAIL(failure, -EINVAL, "%s, line %" PRIu64 ": %s", lines->name, lines->number, cause);
}

/* Tops up raw, and returns how many bytes it added. */
static int read_raw(struct lines *lines, struct failure *failure)
{
    const int count = gzread(lines->file, lines->raw + lines->raw_count,
                             (unsigned)(RAW_BYTES - lines->raw_count));
    int code = Z_OK;

    gzerror(lines->file, &code);
    if (code == Z_ERRNO) {
        return failure_from_errno(failure, lines->name, "read the trace");
    }
    if (code != Z_OK || count < 0) {
        return FAIL(failure, -EINVAL, "%s: the gzip data is %s", lines->name,
                    code == Z_BUF_ERROR ? "cut off" : "damaged");
    }
    lines->raw_count += (size_t)count;
    return count;
}

/* By its byte-order mark, or by the zero byte that an ASCII character has in UTF-16. */
static int detect_encoding(struct lines *lines, struct failure *failure)
{
    const uint8_t *const raw = (const uint8_t *)lines->raw;
    const bool little = (raw[0] == 0xff && raw[1] == 0xfe) || (raw[0] != 0 && raw[1] == 0);
    const bool big = (raw[0] == 0xfe && raw[1] == 0xff) || (raw[0] == 0 && raw[1] != 0);

    lines->started = true;
    if (lines->raw_count >= 2 && (little || big)) {
        lines->converter = iconv_open("UTF-8", little ? "UTF-16LE" : "UTF-16BE");
        if ((intptr_t)lines->converter == -1) {
            return failure_from_errno(failure, lines->name, "convert from UTF-16");
        }
        lines->converts = true;
    }
    return 0;
}

/* Puts the next part of the file in text. Returns 0 at the end of the file. */
static int refill(struct lines *lines, struct failure *failure)
{
    const int added = read_raw(lines, failure);
    const int error = added < 0 ? added : lines->started ? 0 : detect_encoding(lines, failure);
    char *in = lines->raw;
    char *out = lines->text;
    size_t room = sizeof lines->text;

    if (error != 0 || lines->raw_count == 0) {
        return error;
    }
    if (!lines->converts) {
        out = mempcpy(out, in, lines->raw_count);
        lines->raw_count = 0;
    } else {
        /* Whatever precedes a fault is passed on first, so that the fault gets its line number. */
        iconv(lines->converter, &in, &lines->raw_count, &out, &room);
        if (out == lines->text) {
            return lines_fail(lines, failure, "is not valid UTF-16");
        }
        memmove(lines->raw, in, lines->raw_count);
    }
    lines->next = 0;
    lines->end = (size_t)(out - lines->text);
    return 1;
}

int lines_next(struct lines *lines, char **line, struct failure *failure)
{
    static const char mark[] = "\xef\xbb\xbf";
    size_t length = 0;

    lines->number++;
    for (;;) {
        const int more = lines->next < lines->end ? 1 : refill(lines, failure);

        if (more < 0 || (more == 0 && length == 0)) {
            return more;
        }
        const char byte = (char)(more > 0 ? lines->text[lines->next++] : '\n');
        const bool second_half = byte == '\n' && lines->after_return;

        lines->after_return = byte == '\r';
        if (second_half) {
            continue;
        }
        if (byte == '\n' || byte == '\r') {
            break;
        }
        if (byte == '\0') {
            return lines_fail(lines, failure, "has a zero byte; this is not a text file");
        }
        if (length == LINES_MAX_LENGTH) {
            return lines_fail(lines, failure, "is longer than %d bytes", LINES_MAX_LENGTH);
        }
        lines->line[length++] = byte;
    }
    lines->line[length] = '\0';
    /* On any line, for files that were joined. */
    *line = lines->line + (strncmp(lines->line, mark, strlen(mark)) == 0 ? strlen(mark) : 0);
    return 1;
}

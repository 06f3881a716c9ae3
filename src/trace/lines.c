#include "config.h"

#include "trace/lines.h"

#include <errno.h>
#include <iconv.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "trace/input.h"
#include "trace/signature.h"

#define RAW_BYTES 65536

struct lines {
    struct input input;
    bool converts; /* from UTF-16 */
    iconv_t converter;
    bool started;
    bool after_return; /* the last line ended with a CR, so an LF now is part of that ending */
    uint64_t number;
    size_t raw_count; /* bytes that are not converted yet */
    size_t next;      /* in text */
    size_t end;
    char raw[RAW_BYTES];
    /* The start of a line, then what raw converts to, then a zero byte at end. */
    char text[LINES_MAX_LENGTH + 2 * RAW_BYTES + 1];
};

int lines_open(const char *path, struct lines **opened, struct failure *failure)
{
    struct lines *const lines = calloc(1, sizeof *lines);
    const int error = lines != NULL ? input_open(&lines->input, path, failure)
                                    : FAIL(failure, -ENOMEM, "out of memory");

    if (error != 0) {
        free(lines);
        return error;
    }
    *opened = lines;
    return 0;
}

void lines_close(struct lines *lines)
{
    if (lines != NULL) {
        if (lines->converts) {
            iconv_close(lines->converter);
        }
        input_close(&lines->input);
        free(lines);
    }
}

const char *lines_name(const struct lines *lines)
{
    return lines->input.name;
}

uint64_t lines_number(const struct lines *lines)
{
    return lines->number;
}

double lines_share_read(const struct lines *lines)
{
    const struct input *const input = &lines->input;

    return input->file_bytes > 0 ? (double)input->bytes_read / (double)input->file_bytes : -1;
}

int lines_fail(const struct lines *lines, struct failure *failure, const char *format, ...)
{
    char cause[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    message_format(cause, format, arguments);
    va_end(arguments);
    return FAIL(failure, -EINVAL, "%s, line %" PRIu64 ": %s", lines->input.name, lines->number,
                cause);
}

/* Tops up raw, and returns how many bytes it added. */
static int read_raw(struct lines *lines, struct failure *failure)
{
    const int count = input_read(&lines->input, lines->raw + lines->raw_count,
                                 (uint32_t)(RAW_BYTES - lines->raw_count), failure);

    lines->raw_count += count > 0 ? (size_t)count : 0;
    return count;
}

/* By its byte-order mark, or by the zero byte that an ASCII character has in UTF-16. */
static int detect_encoding(struct lines *lines, struct failure *failure)
{
    const uint8_t *const raw = (const uint8_t *)lines->raw;
    const bool little = (raw[0] == 0xff && raw[1] == 0xfe) || (raw[0] != 0 && raw[1] == 0);
    const bool big = (raw[0] == 0xfe && raw[1] == 0xff) || (raw[0] == 0 && raw[1] != 0);
    const char *const complaint = signature_complaint(lines->raw, lines->raw_count);

    lines->started = true;
    if (complaint != NULL) {
        return FAIL(failure, -EINVAL, "%s: %s", lines->input.name, complaint);
    }
    if (lines->raw_count >= 2 && (little || big)) {
        lines->converter = iconv_open("UTF-8", little ? "UTF-16LE" : "UTF-16BE");
        if ((intptr_t)lines->converter == -1) {
            return failure_from_errno(failure, lines->input.name, "convert from UTF-16");
        }
        lines->converts = true;
    }
    return 0;
}

/* Drops the lines that were read from text, and adds more. Returns 0 at the end of the file. */
static int refill(struct lines *lines, struct failure *failure)
{
    const int added = read_raw(lines, failure);
    const int error = added < 0 ? added : lines->started ? 0 : detect_encoding(lines, failure);
    const size_t kept = lines->end - lines->next;
    char *in = lines->raw;
    char *out = lines->text + kept;
    size_t room = sizeof lines->text - kept - 1;

    if (error != 0 || lines->raw_count == 0) {
        return error;
    }
    memmove(lines->text, lines->text + lines->next, kept);
    if (!lines->converts) {
        out = mempcpy(out, in, lines->raw_count);
        lines->raw_count = 0;
    } else {
        /* Whatever precedes a fault is passed on first, so that the fault gets its line number. */
        iconv(lines->converter, &in, &lines->raw_count, &out, &room);
        if (out == lines->text + kept) {
            return lines_fail(lines, failure, "is not valid UTF-16");
        }
        memmove(lines->raw, in, lines->raw_count);
    }
    *out = '\0';
    lines->next = 0;
    lines->end = (size_t)(out - lines->text);
    return 1;
}

/* 1 once text holds a whole line of *length bytes at next, 0 at the end, or an error. */
static int find_line(struct lines *lines, size_t *length, struct failure *failure)
{
    for (;;) {
        if (lines->after_return && lines->next < lines->end) {
            lines->next += lines->text[lines->next] == '\n';
            lines->after_return = false;
        }
        *length = strcspn(lines->text + lines->next, "\r\n");
        if (*length > LINES_MAX_LENGTH) {
            return lines_fail(lines, failure, "is longer than %d bytes", LINES_MAX_LENGTH);
        }
        if (lines->next + *length < lines->end) {
            return lines->text[lines->next + *length] != '\0'
                       ? 1
                       : lines_fail(lines, failure, "has a zero byte; this is not a text file");
        }
        const int more = refill(lines, failure);
        if (more <= 0) {
            return more < 0 ? more : *length > 0;
        }
    }
}

int lines_next(struct lines *lines, char **line, struct failure *failure)
{
    size_t length = 0;

    lines->number++;
    const int result = find_line(lines, &length, failure);
    if (result <= 0) {
        return result;
    }
    char *const start = lines->text + lines->next;
    /* On any line, for files that were joined. */
    const bool marked = start[0] == '\xef' && start[1] == '\xbb' && start[2] == '\xbf';

    lines->after_return = start[length] == '\r';
    lines->next += length + (start[length] != '\0');
    start[length] = '\0';
    *line = marked ? start + 3 : start;
    return 1;
}

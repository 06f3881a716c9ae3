#include "config.h"

#include "trace/input.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/util.h"

#define GZIP_ONLY (16 + MAX_WBITS)

int input_open(struct input *input, const char *path, struct failure *failure)
{
    const bool standard = strcmp(path, "-") == 0;
    struct stat status;

    input->name = standard ? "standard input" : path;
    input->descriptor = standard ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (input->descriptor < 0) {
        return failure_from_errno(failure, path, "open the trace");
    }
    if (fstat(input->descriptor, &status) == 0 && S_ISREG(status.st_mode)) {
        input->file_bytes = (uint64_t)status.st_size;
    }
    return 0;
}

void input_close(struct input *input)
{
    if (input->compressed) {
        inflateEnd(&input->stream);
    }
    close(input->descriptor);
}

/* Refills the buffer once it is used up. It stays empty at the end of the file. */
static int fill(struct input *input, struct failure *failure)
{
    z_stream *const stream = &input->stream;

    /* At first two bytes are needed, to tell whether it is gzip. */
    while (stream->avail_in < (input->started ? 1U : 2U)) {
        const ssize_t count = read(input->descriptor, input->buffer + stream->avail_in,
                                   sizeof input->buffer - stream->avail_in);

        if (count < 0) {
            return failure_from_errno(failure, input->name, "read the trace");
        }
        if (count == 0) {
            break;
        }
        stream->next_in = input->buffer;
        stream->avail_in += (uInt)count;
        input->bytes_read += (uint64_t)count;
    }
    if (!input->started && input->buffer[0] == 0x1f && input->buffer[1] == 0x8b) {
        if (inflateInit2(stream, GZIP_ONLY) != Z_OK) {
            return FAIL(failure, -ENOMEM, "out of memory");
        }
        input->compressed = true;
    }
    input->started = true;
    return 0;
}

static int decompress(struct input *input, struct failure *failure)
{
    z_stream *const stream = &input->stream;

    if (!input->within_member && *stream->next_in == 0) {
        /* Padding, as archives and tapes leave it. */
        stream->next_in++;
        stream->avail_in--;
        return 0;
    }
    if (!input->within_member && *stream->next_in != 0x1f) {
        return FAIL(failure, -EINVAL, "%s: something else follows the gzip data", input->name);
    }
    const int result = inflate(stream, Z_NO_FLUSH);
    input->within_member = result != Z_STREAM_END;
    if (result == Z_STREAM_END) {
        inflateReset(stream);
    } else if (result != Z_OK) {
        return FAIL(failure, -EINVAL, "%s: the gzip data is %s", input->name,
                    result == Z_BUF_ERROR ? "cut off" : "damaged");
    }
    return 0;
}

int input_read(struct input *input, char *bytes, uint32_t capacity, struct failure *failure)
{
    z_stream *const stream = &input->stream;
    int error = 0;

    stream->next_out = (Bytef *)bytes;
    stream->avail_out = capacity;
    while (error == 0 && stream->avail_out > 0 && (error = fill(input, failure)) == 0 &&
           (stream->avail_in > 0 || input->within_member)) {
        if (input->compressed) {
            error = decompress(input, failure);
            continue;
        }
        const uInt count = min_u32(stream->avail_in, stream->avail_out);
        stream->next_out = mempcpy(stream->next_out, stream->next_in, count);
        stream->next_in += count;
        stream->avail_in -= count;
        stream->avail_out -= count;
    }
    return error != 0 ? error : (int)(capacity - stream->avail_out);
}

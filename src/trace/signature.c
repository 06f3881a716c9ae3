#include "config.h"

#include "trace/signature.h"

#include <string.h>

#include "base/util.h"

#define MAGIC(bytes) bytes, sizeof(bytes) - 1
#define PIPE(command) "; pipe it in: " command " TRACE | blkcachectl replay -"
#define COMPRESSED(name) "is compressed with " name ", and only gzip is read" PIPE(name " -dc")

static const struct signature {
    size_t offset;
    const char *bytes;
    size_t length;
    const char *complaint;
} signatures[] = {
    {0, MAGIC("\3757zXZ\0"), COMPRESSED("xz")},
    {0, MAGIC("\x5d\0\0"), COMPRESSED("lzma")},
    {4, MAGIC("1AY&SY"), COMPRESSED("bzip2")},
    {4, MAGIC("\x17rE8P\x90"), COMPRESSED("bzip2")}, /* of an empty file */
    {0, MAGIC("\x28\xb5\x2f\xfd"), COMPRESSED("zstd")},
    {0, MAGIC("P*M\x18"), COMPRESSED("zstd")}, /* as pzstd begins */
    {0, MAGIC("\x04\"M\x18"), COMPRESSED("lz4")},
    {0, MAGIC("\x02!L\x18"), COMPRESSED("lz4")},
    {0, MAGIC("LZIP\x01"), COMPRESSED("lzip")},
    {0, MAGIC("\x89LZO\0"), COMPRESSED("lzop")},
    {0, MAGIC("\x1f\x9d"), "is compressed with compress, and only gzip is read" PIPE("zcat")},
    {0, MAGIC("\x1f\x8b"), "is compressed with gzip twice" PIPE("zcat")},
    {0, MAGIC("PK\x03\x04"), "is a zip archive or a spreadsheet; unpack it, or save it as CSV"},
    {0, MAGIC("\xd0\xcf\x11\xe0"), "is a spreadsheet or another Office file; save it as CSV"},
    {0, MAGIC("7z\xbc\xaf"), "is a 7z archive; unpack it"},
    {0, MAGIC("Rar!\x1a"), "is a rar archive; unpack it"},
    {257, MAGIC("ustar\0"), "is a tar archive; unpack it"},
    {257, MAGIC("ustar  \0"), "is a tar archive; unpack it"},
    {0, MAGIC("PAR1\x15"), "is a Parquet file; save it as CSV"},
    {0, MAGIC("\x07tae"), "is blktrace's binary output" PIPE("blkparse -i")},
    {0, MAGIC("eat\x07"), "is blktrace's binary output" PIPE("blkparse -i")},
    {0, MAGIC("\xff\xfe\0\0"), "is in UTF-32; save it as UTF-8"},
    {0, MAGIC("\0\0\xfe\xff"), "is in UTF-32; save it as UTF-8"},
};

const char *signature_complaint(const char *start, size_t length)
{
    for (size_t i = 0; i < LENGTH(signatures); i++) {
        const struct signature *const signature = &signatures[i];

        if (signature->offset + signature->length <= length &&
            memcmp(start + signature->offset, signature->bytes, signature->length) == 0) {
            return signature->complaint;
        }
    }
    return NULL;
}

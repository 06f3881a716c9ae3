#include "config.h"

#include "volume/warm_file.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include "base/util.h"

#define FORMAT_VERSION 1
#define CHUNK_PAGES 1024

static const char magic[8] = {'B', 'L', 'K', 'C', 'W', 'A', 'R', 'M'};

/* The page numbers follow, and then the CRC-32 of all before it. All is little-endian. */
struct header {
    char magic[sizeof magic];
    uint32_t version;
    uint32_t page_bytes;
    uint64_t image_bytes;
    uint64_t count;
};

_Static_assert(sizeof(struct header) == 32, "the format has no padding");

/* Leaves the file open, after its magic, only if that is the right one. */
static enum warm_verdict open_file(const char *path, FILE **file, uint64_t *bytes)
{
    struct stat status;
    char start[sizeof magic];

    if (stat(path, &status) != 0) {
        if (errno != ENOENT) {
            return WARM_UNREADABLE;
        }
        return lstat(path, &status) == 0 ? WARM_FOREIGN : WARM_MISSING;
    }
    if (!S_ISREG(status.st_mode) || status.st_size == 0) {
        return S_ISREG(status.st_mode) ? WARM_EMPTY : WARM_FOREIGN;
    }
    if ((*file = fopen(path, "re")) == NULL) {
        return WARM_UNREADABLE;
    }
    *bytes = (uint64_t)status.st_size;
    if (fread(start, sizeof start, 1, *file) == 1 && memcmp(start, magic, sizeof magic) == 0) {
        return WARM_GOOD;
    }
    const int error = ferror(*file) ? errno : 0;
    fclose(*file);
    errno = error;
    return error != 0 ? WARM_UNREADABLE : WARM_FOREIGN;
}

enum warm_verdict warm_file_identify(const char *path)
{
    FILE *file = NULL;
    uint64_t bytes = 0;
    const enum warm_verdict verdict = open_file(path, &file, &bytes);

    if (verdict == WARM_GOOD) {
        fclose(file);
    }
    return verdict;
}

/* Checks all of the numbers, and keeps the first list->count. */
static bool read_pages(FILE *file, const struct header *header, struct warm_list *list)
{
    const uint64_t count = le64toh(header->count);
    const uint64_t end = pages_covering(le64toh(header->image_bytes));
    uLong checksum = crc32_z(0, (const Bytef *)header, sizeof *header);
    uint64_t chunk[CHUNK_PAGES];
    uint32_t stored = 0;

    for (uint64_t done = 0; done < count; done += CHUNK_PAGES) {
        const size_t length = min_u32(count - done, CHUNK_PAGES);

        if (fread(chunk, sizeof *chunk, length, file) != length) {
            return false;
        }
        checksum = crc32_z(checksum, (const Bytef *)chunk, length * sizeof *chunk);
        for (size_t i = 0; i < length; i++) {
            if (le64toh(chunk[i]) >= end) {
                return false;
            }
            if (done + i < list->count) {
                list->pages[done + i] = le64toh(chunk[i]);
            }
        }
    }
    return fread(&stored, sizeof stored, 1, file) == 1 && le32toh(stored) == checksum;
}

static enum warm_verdict read_content(FILE *file, uint64_t bytes, uint32_t limit,
                                      struct warm_list *list)
{
    struct header header;

    rewind(file);
    if (fread(&header, sizeof header, 1, file) != 1) {
        return WARM_DAMAGED;
    }
    if (le32toh(header.version) != FORMAT_VERSION) {
        return header.version != 0 ? WARM_NEWER : WARM_DAMAGED;
    }
    const uint64_t count = le64toh(header.count);
    if (le32toh(header.page_bytes) != PAGE_BYTES || count > UINT32_MAX ||
        bytes != sizeof header + count * sizeof(uint64_t) + sizeof(uint32_t)) {
        return WARM_DAMAGED;
    }
    list->count = min_u32(count, limit);
    if ((list->pages = calloc((size_t)list->count + 1, sizeof *list->pages)) == NULL) {
        return WARM_NO_MEMORY;
    }
    if (!read_pages(file, &header, list)) {
        return WARM_DAMAGED;
    }
    return le64toh(header.image_bytes) <= list->image_bytes ? WARM_GOOD : WARM_OTHER_IMAGE;
}

enum warm_verdict warm_file_read(const char *path, uint32_t limit, struct warm_list *list)
{
    FILE *file = NULL;
    uint64_t bytes = 0;

    *list = (struct warm_list){.image_bytes = list->image_bytes};

    enum warm_verdict verdict = open_file(path, &file, &bytes);
    if (verdict != WARM_GOOD) {
        return verdict;
    }
    verdict = read_content(file, bytes, limit, list);
    fclose(file);
    if (verdict != WARM_GOOD) {
        free(list->pages);
        *list = (struct warm_list){.image_bytes = list->image_bytes};
    }
    return verdict;
}

int warm_file_write(const struct place_of_file *place, const struct warm_list *list)
{
    struct header header = {
        .version = htole32(FORMAT_VERSION),
        .page_bytes = htole32(BC_PAGE_SIZE),
        .image_bytes = htole64(list->image_bytes),
        .count = htole64(list->count),
    };
    const size_t checked = sizeof header + list->count * sizeof(uint64_t);
    uint8_t *const bytes = malloc(checked + sizeof(uint32_t));

    if (bytes == NULL) {
        return -ENOMEM;
    }
    memcpy(header.magic, magic, sizeof magic);
    memcpy(bytes, &header, sizeof header);
    for (size_t i = 0; i < list->count; i++) {
        const uint64_t page = htole64(list->pages[i]);

        memcpy(bytes + sizeof header + i * sizeof page, &page, sizeof page);
    }
    const uint32_t checksum = htole32((uint32_t)crc32_z(0, bytes, checked));
    memcpy(bytes + checked, &checksum, sizeof checksum);

    const int error = replace_file(place, bytes, checked + sizeof checksum, 0600) ? 0 : -errno;
    free(bytes);
    return error;
}

#include "config.h"

#include "cachefile/support/history.h"

#define NOW (NOT_ENDED - 1)

uint32_t history_begin(struct history *history, page_id first, uint32_t count, uint32_t version)
{
    REQUIRE(history->count < MAX_CHANGES, "the history is full");
    history->changes[history->count] =
        (struct change){(uint32_t)first, count, version, history->epoch, NOT_ENDED};
    return history->count++;
}

void history_end(struct history *history, uint32_t change)
{
    history->changes[change].ended_in = history->epoch;
}

UNSANITIZED void history_fill_page(const struct history *history, page_id page, uint32_t version,
                                   uint8_t *data)
{
    for (uint64_t done = 0; done < PAGE_BYTES; done += sizeof(uint64_t)) {
        const uint64_t offset = page * PAGE_BYTES + done;
        const uint64_t word = version != ZEROS && offset < history->bytes
                                  ? (uint64_t)version << 32 | offset / SECTOR_BYTES
                                  : 0;

        memcpy(data + done, &word, sizeof word);
    }
}

static uint32_t sector_version(uint64_t offset, const uint8_t *data)
{
    uint64_t word = 0;

    memcpy(&word, data, sizeof word);
    if (memcmp(data, data + sizeof word, SECTOR_BYTES - sizeof word) != 0) {
        return GARBAGE;
    }
    return word == 0 || (uint32_t)word == offset / SECTOR_BYTES ? (uint32_t)(word >> 32) : GARBAGE;
}

uint32_t history_version_of(const struct history *history, page_id page, const uint8_t *data)
{
    const uint64_t start = page * PAGE_BYTES;
    const uint32_t version = sector_version(start, data);

    for (uint64_t done = SECTOR_BYTES; done < PAGE_BYTES; done += SECTOR_BYTES) {
        if (sector_version(start + done, data + done) !=
            (start + done < history->bytes ? version : ZEROS)) {
            return GARBAGE;
        }
    }
    return version;
}

static bool covers(const struct change *change, page_id page)
{
    return page - change->first < change->count;
}

/* In an epoch, a page has what the sync before it covered, or anything that was begun since. */
UNSANITIZED static bool allows(const struct history *history, uint32_t changes, uint32_t epoch,
                               page_id page, uint32_t version)
{
    while (changes-- > 0) {
        const struct change *const change = &history->changes[changes];

        if (page - change->first < change->count && change->begun_in <= epoch &&
            (change->version == version || change->ended_in < epoch)) {
            return change->version == version;
        }
    }
    return false;
}

bool history_allows(const struct history *history, uint32_t changes, page_id page, uint32_t version)
{
    return allows(history, changes, NOW, page, version);
}

bool history_zeroes(const struct history *history, uint32_t from, page_id page)
{
    for (uint32_t i = from; i < history->count; i++) {
        if (covers(&history->changes[i], page) && history->changes[i].version == ZEROS) {
            return true;
        }
    }
    return false;
}

void history_settle(struct history *history, page_id page, uint32_t version)
{
    const struct change *newest = &history->changes[history->count - 1];

    while (!covers(newest, page)) {
        newest--;
    }
    if (newest->ended_in == NOT_ENDED || newest->version != version) {
        history_end(history, history_begin(history, page, 1, version));
    }
}

static bool fits_epoch(const struct history *history, uint32_t epoch, const uint8_t *image)
{
    uint32_t allowed = GARBAGE;

    for (uint64_t offset = 0; offset < history->bytes; offset += SECTOR_BYTES) {
        const uint32_t version = sector_version(offset, image + offset);

        if ((offset % PAGE_BYTES == 0 || version != allowed) &&
            !allows(history, history->count, epoch, offset / PAGE_BYTES, version)) {
            return false;
        }
        allowed = version;
    }
    return true;
}

bool history_is_current(const struct history *history, const uint8_t *image)
{
    return fits_epoch(history, NOW, image);
}

bool history_could_leave(const struct history *history, const uint8_t *image)
{
    for (uint32_t epoch = history->epoch + 1; epoch-- > 0;) {
        if (fits_epoch(history, epoch, image)) {
            return true;
        }
    }
    return false;
}

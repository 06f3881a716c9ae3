/*
 * Only the last commit can be torn. Whatever is found later in the log proves that the blocks
 * before it were stable once, so a gap before `proven` is damage, and one after it a torn end.
 */
#include "config.h"

#include "cachefile/recover.h"

#include <errno.h>
#include <string.h>

#include "base/region.h"

/* Changes in up to this much log are checked at every opening. Others when they are read. */
#define ALWAYS_CHECKED_BLOCKS (64 * MIB / PAGE_BYTES)

struct scan {
    struct cachefile *file;
    const struct layout *layout;
    uint8_t *buffer; /* one segment */
    uint64_t from;
    uint64_t next;   /* where the chain of records goes on */
    uint64_t end;    /* of the chain; before next if the last segment lacks its summary */
    uint64_t proven; /* every block of a record before it has been stable */
    uint64_t extent;
    uint64_t chain;
};

static uint8_t *buffered(const struct scan *scan, uint64_t position)
{
    return scan->buffer + position % scan->layout->segment * PAGE_BYTES;
}

static int read_blocks(const struct scan *scan, uint64_t position, uint32_t count)
{
    return device_read(&scan->file->device, layout_block(scan->layout, position), count,
                       buffered(scan, position));
}

/* Takes in the segment's entries if every block of its summary is sound. */
static bool load_summary(struct scan *scan, uint64_t start)
{
    const struct layout *const layout = scan->layout;
    struct entry entries[MAX_SUMMARY_BLOCKS][HEADER_ENTRIES];
    const uint64_t end = start + layout->segment;
    struct header header = {0};
    bool whole = true;

    for (uint32_t i = 0; i < layout->segment - layout->records; i++) {
        const uint64_t position = start + layout->records + i;

        if (header_decode(layout, buffered(scan, position), position, &header, entries[i])) {
            scan->proven = max_u64(scan->proven, start + layout->records - 1);
            scan->extent = end;
        } else {
            whole = false;
        }
    }
    if (!whole) {
        return false;
    }
    memcpy(ring_entry(&scan->file->ring, start), entries, layout->records * sizeof(struct entry));
    scan->proven = max_u64(scan->proven, end);
    if (scan->next >= start) {
        scan->next = scan->end = end;
        scan->chain = header.previous;
    }
    return true;
}

/* False for what is left of a commit that failed or was torn, behind the one that replaced it. */
static bool follows(const struct scan *scan, const struct header *header)
{
    if (scan->chain != NO_CHAIN && header->previous != NO_CHAIN) {
        return header->previous == scan->chain;
    }
    return header->commit == header->position || header->position < scan->file->stored.head;
}

/* Follows the chain through a segment, and looks at every block once it has broken. */
static void load_records(struct scan *scan, uint64_t start)
{
    const struct layout *const layout = scan->layout;
    uint64_t position = max_u64(start, scan->from);
    struct entry entries[HEADER_ENTRIES];
    struct header header;

    while (layout_room(layout, position) > 0) {
        if (!header_decode(layout, buffered(scan, position), position, &header, entries)) {
            position++;
            continue;
        }
        memcpy(ring_entry(&scan->file->ring, position), entries, header.count * sizeof *entries);
        if (position == scan->next && follows(scan, &header)) {
            scan->next = scan->end = position + header.count;
            scan->chain = header.checksum;
        }
        position += header.count;
        scan->proven = max_u64(scan->proven, header.commit);
        scan->extent = max_u64(scan->extent, position);
    }
    if (scan->next >= start && layout_room(layout, scan->next) == 0) {
        scan->next = start + layout->segment;
    }
}

static int load_segment(struct scan *scan, uint64_t start)
{
    const struct layout *const layout = scan->layout;
    struct entry entries[HEADER_ENTRIES];
    struct header header;
    int error = 0;

    /* Well past all that is known, one block says whether the log goes on beyond some damage. */
    if (start > max_u64(scan->extent, scan->proven) + layout->segment) {
        error = read_blocks(scan, start, 1);
        if (error != 0 || !header_decode(layout, scan->buffer, start, &header, entries)) {
            return error;
        }
    }
    error = read_blocks(scan, start + layout->records, layout->segment - layout->records);
    if (error == 0 && !load_summary(scan, start)) {
        error = read_blocks(scan, start, layout->records);
        if (error == 0) {
            load_records(scan, start);
        }
    }
    return error;
}

/* Loads the entries of the log that begins at this position, and finds where its chain ends. */
static int load_log(struct scan *scan, uint64_t from)
{
    struct cachefile *const file = scan->file;
    const struct layout *const layout = scan->layout;
    const uint64_t tail = layout_segment_start(layout, from);
    int error = 0;

    scan->from = scan->next = scan->end = scan->extent = from;
    scan->proven = file->stored.head;
    scan->chain = NO_CHAIN;
    for (uint64_t done = 0; done < layout->ring && error == 0; done += layout->segment) {
        state_report_progress(file, "recovering", done, layout->ring);
        error = load_segment(scan, tail + done);
    }
    if (scan->proven >= scan->next) {
        scan->end = scan->next; /* the summary was there */
    }
    ring_clear(&file->ring, tail, from);
    file->ring.at = file->stored;
    file->ring.at.tail = tail;
    return error;
}

static uint64_t record_start(const struct ring *ring, uint64_t position, uint64_t earliest)
{
    while (position > earliest && !entry_begins_record(*ring_entry(ring, position))) {
        position--;
    }
    return position;
}

/* Checks pages up to the chain's end, and finds the first bad one, or the first bad change. */
static int check_pages(const struct scan *scan, uint64_t from, bool only_changes,
                       uint64_t *first_bad, uint64_t *bad_pages)
{
    const struct ring *const ring = &scan->file->ring;
    const uint32_t segment = scan->layout->segment;

    *first_bad = NO_POSITION;
    for (uint64_t position = from; position < scan->end; position++) {
        const struct entry entry = *ring_entry(ring, position);

        if (position == from || position % segment == 0) {
            const int error = read_blocks(
                scan, position,
                min_u32(scan->end - position, segment - (uint32_t)(position % segment)));

            if (error != 0) {
                return error;
            }
            state_report_progress(scan->file, "verifying", position - from, scan->end - from);
        }
        if (entry_is_page(entry) && !page_is_sound(scan->layout, entry, buffered(scan, position))) {
            ++*bad_pages;
            if (!only_changes || ring_is_dirty(ring, position)) {
                *first_bad = min_u64(*first_bad, position);
            }
        }
    }
    return 0;
}

/* The chain ends before the record with this bad page, if there is one. */
static int cut_before(struct scan *scan, uint64_t bad, uint64_t earliest)
{
    struct entry entries[HEADER_ENTRIES];
    struct header header;

    if (bad == NO_POSITION) {
        return 0;
    }
    scan->end = record_start(&scan->file->ring, bad, earliest);

    const int error = read_blocks(scan, scan->end, 1);
    if (error == 0 &&
        header_decode(scan->layout, buffered(scan, scan->end), scan->end, &header, entries)) {
        scan->chain = header.previous;
    }
    return error;
}

static int cut_torn_end(struct scan *scan)
{
    uint64_t first_bad = NO_POSITION;
    uint64_t torn_pages = 0;

    if (layout_room(scan->layout, scan->proven) == 0) {
        return 0; /* only the summary is missing */
    }
    int error = check_pages(scan, scan->proven, false, &first_bad, &torn_pages);
    error = error != 0 ? error : cut_before(scan, first_bad, scan->proven);
    if (error != 0 || layout_room(scan->layout, scan->end) == 0 ||
        scan->end == scan->file->ring.at.tail + scan->layout->ring) {
        return error;
    }
    error = read_blocks(scan, scan->end, 1);
    if (error == 0 && header_was_begun(scan->layout, buffered(scan, scan->end), scan->end)) {
        scan->extent = max_u64(scan->extent, scan->end + 1);
    }
    scan->file->findings.torn = scan->extent > scan->end;
    return error;
}

static bool has_changes(const struct scan *scan)
{
    for (uint64_t position = scan->file->stored.drained; position < scan->end; position++) {
        if (ring_is_dirty(&scan->file->ring, position)) {
            return true;
        }
    }
    return false;
}

static int cut_damaged_changes(struct scan *scan)
{
    struct cachefile *const file = scan->file;
    struct findings *const findings = &file->findings;
    const uint64_t drained = file->stored.drained;
    const bool is_due = findings->damaged || file->facts.damage_seen ||
                        scan->end - drained <= ALWAYS_CHECKED_BLOCKS;
    uint64_t first_bad = NO_POSITION;

    if (!file->options.verify && !(is_due && has_changes(scan))) {
        return 0;
    }
    const int error = check_pages(scan, file->options.verify ? file->ring.at.tail : drained, true,
                                  &first_bad, &findings->bad_pages);
    findings->damaged |= first_bad != NO_POSITION;
    return error != 0 ? error : cut_before(scan, first_bad, drained);
}

static int scan_log(struct scan *scan)
{
    struct cachefile *const file = scan->file;
    struct findings *const findings = &file->findings;
    int error = load_log(scan, file->stored.tail);

    if (error == 0 && scan->end < file->stored.drained) {
        /* What is missing may have replaced any older page, so they all go. */
        log_message(&file->options.logger, BC_LOG_WARN,
                    "%s: a record that the image already has is unreadable; leaving out the older "
                    "cached pages",
                    file->options.name);
        ring_clear(&file->ring, file->stored.tail, scan->extent);
        error = load_log(scan, file->stored.drained);
    }
    findings->damaged = findings->incomplete =
        scan->end < scan->proven || file->device.image->bytes < scan->layout->bytes;
    if (error == 0 && !findings->damaged) {
        error = cut_torn_end(scan);
    }
    return error != 0 ? error : cut_damaged_changes(scan);
}

int recover_log(struct cachefile *file, const struct layout *layout)
{
    struct ring *const ring = &file->ring;
    struct scan scan = {file, &ring->layout, .buffer = region_create(layout->segment, PAGE_BYTES)};
    int error = scan.buffer != NULL ? ring_init(ring, layout, file->stored.tail) : -ENOMEM;

    if (error == 0) {
        error = scan_log(&scan);
    }
    region_destroy(scan.buffer, layout->segment, PAGE_BYTES);
    if (error != 0) {
        return error;
    }
    file->findings.chain = scan.chain;
    file->findings.extent = max_u64(scan.extent, scan.proven);
    ring->at.head = scan.end;
    ring->at.draining = min_u64(ring->at.draining, scan.end);
    return ring_rebuild(ring, &file->facts);
}

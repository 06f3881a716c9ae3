/* The cache file's blocks, as blkcache-cache-file(5) describes them. No I/O happens here. */
#ifndef CACHEFILE_FORMAT_H
#define CACHEFILE_FORMAT_H

#include "cachefile/types.h"

#define FORMAT_VERSION 1
#define SUPERBLOCK_MAGIC "BLKCACHE"
#define SUPERBLOCKS 2
#define HEADER_ENTRIES 252
#define MAX_WITNESSES 128
#define MIN_SEGMENTS 6
#define MIN_SEGMENT_BLOCKS 4
#define MAX_SEGMENT_BLOCKS 2048
#define MAX_SUMMARY_BLOCKS (MAX_SEGMENT_BLOCKS / HEADER_ENTRIES + 1)
#define MAX_IMAGE_PAGES (UINT64_C(1) << 48)
#define NO_POSITION UINT64_MAX
#define NO_CHAIN 0

enum entry_kind {
    ENTRY_UNUSED,
    ENTRY_HEADER,  /* of a record with pages */
    ENTRY_ZERO,    /* a record's header that stands for IO_ZERO */
    ENTRY_DISCARD, /* or for IO_DISCARD */
    ENTRY_CHANGE,  /* a page that was written */
    ENTRY_FILL,    /* a page as the image has it */
    ENTRY_KINDS
};

/* What one block of the log holds. */
struct entry {
    uint64_t word;  /* from the lowest bit: page (48), partial (12), kind (3), after a sync (1) */
    uint64_t value; /* a page's checksum, or the number of pages zeroed */
};

#define ENTRY_AFTER_SYNC (UINT64_C(1) << 63)

static inline struct entry entry_make(enum entry_kind kind, page_id page, uint32_t partial,
                                      uint64_t value)
{
    return (struct entry){page | (uint64_t)partial << 48 | (uint64_t)kind << 60, value};
}

static inline page_id entry_page(struct entry entry)
{
    return entry.word % MAX_IMAGE_PAGES;
}

/* How many of the page's bytes the image had, if not all; else 0. */
static inline uint32_t entry_partial(struct entry entry)
{
    return (uint32_t)((entry.word >> 48) % PAGE_BYTES);
}

static inline uint32_t partial_bytes(uint64_t image_bytes, page_id page)
{
    return page == image_bytes / PAGE_BYTES ? (uint32_t)(image_bytes % PAGE_BYTES) : 0;
}

static inline enum entry_kind entry_kind(struct entry entry)
{
    return (enum entry_kind)(entry.word >> 60 & 7);
}

static inline bool entry_is_page(struct entry entry)
{
    return entry_kind(entry) == ENTRY_CHANGE || entry_kind(entry) == ENTRY_FILL;
}

static inline bool entry_is_zeroing(struct entry entry)
{
    return entry_kind(entry) == ENTRY_ZERO || entry_kind(entry) == ENTRY_DISCARD;
}

static inline bool entry_is_change(struct entry entry)
{
    return entry_kind(entry) == ENTRY_CHANGE || entry_is_zeroing(entry);
}

static inline bool entry_begins_record(struct entry entry)
{
    return entry_kind(entry) == ENTRY_HEADER || entry_is_zeroing(entry);
}

/* The page after the last one that a page's or a zeroing's entry is about. */
static inline page_id entry_end(struct entry entry)
{
    return entry_page(entry) + (entry_is_zeroing(entry) ? entry.value : 1);
}

/* What only creating or emptying the file changes. All sizes but bytes are in blocks. */
struct layout {
    uint8_t id[CACHEFILE_ID_BYTES];
    uint64_t salt;   /* seeds the checksums in the log */
    uint64_t origin; /* the position at which the first lap began */
    uint64_t bytes;
    uint32_t ring;
    uint32_t segment;
    uint32_t records; /* the part of a segment that comes before its summary */
};

/* Sets the sizes; a segment of 0 is chosen to suit. -EINVAL if they make no ring. */
int layout_set_size(struct layout *layout, uint64_t bytes, uint32_t segment);

/* The block of the file that a position falls on. */
static inline uint64_t layout_block(const struct layout *layout, uint64_t position)
{
    return SUPERBLOCKS + position % layout->ring;
}

static inline uint64_t layout_segment_start(const struct layout *layout, uint64_t position)
{
    return position - position % layout->segment;
}

/* The blocks that records may yet take in a position's segment. A single one is not used. */
static inline uint32_t layout_room(const struct layout *layout, uint64_t position)
{
    /* NOLINTNEXTLINE(clang-analyzer-core.DivideZero): a layout's segments are never empty */
    const uint32_t used = (uint32_t)(position % layout->segment);

    return used + 1 < layout->records ? layout->records - used : 0;
}

uint64_t page_checksum(const struct layout *layout, page_id page, const uint8_t *data);

static inline bool page_is_sound(const struct layout *layout, struct entry entry,
                                 const uint8_t *data)
{
    return page_checksum(layout, entry_page(entry), data) == entry.value;
}

/* Each is at most the next. */
struct positions {
    uint64_t tail;     /* nothing before it is used */
    uint64_t drained;  /* the image has every change before it */
    uint64_t draining; /* the image has no change from it on */
    uint64_t head;     /* everything before it has been stable */
};

struct page_witness {
    page_id page;
    uint64_t checksum;
};

/* What the superblock says about the image, and about the mount that wrote it. */
struct image_facts {
    struct cachefile_binding binding;
    uint64_t bytes;
    uint64_t clean_from; /* clean pages before this position are not to be believed */
    bool writethrough;   /* no change from drained on has been acknowledged */
    bool damage_seen;    /* a changed page has failed its checksum */
    uint32_t witness_count;
    struct page_witness witnesses[MAX_WITNESSES];
};

struct superblock {
    uint64_t sequence;
    struct layout layout;
    struct positions positions;
    struct image_facts facts;
};

void superblock_encode(const struct superblock *superblock, uint8_t *block);

/* Fails as cachefile_open does. */
int superblock_decode(const uint8_t *block, struct superblock *superblock);

/* The first block of a record, or one block of a summary. */
struct header {
    bool summary;
    uint32_t count; /* of entries. A record's begin with the header's own. */
    uint64_t position;
    uint64_t commit;   /* where the write that carried it began */
    uint64_t previous; /* the checksum of the last record's header before it, or NO_CHAIN */
    uint64_t nonce;
    uint64_t checksum; /* set by both calls below */
};

void header_encode(const struct layout *layout, struct header *header, const struct entry *entries,
                   uint8_t *block);

/* False unless the block is a sound header, written for this position. */
bool header_decode(const struct layout *layout, const uint8_t *block, uint64_t position,
                   struct header *header, struct entry entries[HEADER_ENTRIES]);

/* True if the block was a record's header for this position, and may be torn or damaged since. */
bool header_was_begun(const struct layout *layout, const uint8_t *block, uint64_t position);

/* Makes all blocks of the summary of the segment that starts here. */
void summary_encode(const struct layout *layout, uint64_t start, uint64_t previous,
                    const struct entry *entries, uint8_t *blocks);

#endif

#include "config.h"

#include "cachefile/format.h"

#include <endian.h>
#include <errno.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#define RECORD_MAGIC "BCRE"
#define SUMMARY_MAGIC "BCSU"

#define STATE_WRITETHROUGH 1U
#define STATE_DAMAGE_SEEN 2U

/* No sum of a position and a size can overflow. */
#define MAX_POSITION (UINT64_C(1) << 62)

/* Both as they are stored: little-endian, and without padding. */
struct stored_superblock {
    char magic[8];
    uint64_t checksum;
    uint32_t version, compatible, incompatible, state;
    uint8_t id[CACHEFILE_ID_BYTES];
    uint64_t sequence, salt, bytes;
    uint32_t segment, witness_count;
    uint64_t origin, tail, drained, draining, head, clean_from, image_bytes, generation;
    uint8_t reserved[112];
    char identity[512], name[1024], stamp[256];
    uint64_t witnesses[MAX_WITNESSES][2];
} __attribute__((may_alias));

struct stored_header {
    uint64_t checksum;
    char magic[4];
    uint32_t count;
    uint8_t id[CACHEFILE_ID_BYTES];
    uint64_t position, commit, previous, nonce;
    uint64_t entries[HEADER_ENTRIES][2];
} __attribute__((may_alias));

_Static_assert(sizeof(struct stored_superblock) == BC_PAGE_SIZE, "a superblock is one block");
_Static_assert(sizeof(struct stored_header) == BC_PAGE_SIZE, "a header is one block");

static uint64_t checksum_from(const uint8_t *block, size_t offset, uint64_t seed)
{
    return XXH3_64bits_withSeed(block + offset, PAGE_BYTES - offset, seed);
}

uint64_t page_checksum(const struct layout *layout, page_id page, const uint8_t *data)
{
    return checksum_from(data, 0, layout->salt ^ page);
}

static uint64_t header_checksum(const struct layout *layout, const uint8_t *block)
{
    return checksum_from(block, offsetof(struct stored_header, magic), layout->salt);
}

int layout_set_size(struct layout *layout, uint64_t bytes, uint32_t segment)
{
    const uint64_t blocks = bytes / PAGE_BYTES;

    if (segment == 0) {
        segment = clamp_u32(blocks / 128, 128, MAX_SEGMENT_BLOCKS);
    }
    if (bytes > CACHEFILE_MAX_BYTES || segment < MIN_SEGMENT_BLOCKS ||
        segment > MAX_SEGMENT_BLOCKS || blocks < SUPERBLOCKS + MIN_SEGMENTS * segment) {
        return -EINVAL;
    }
    layout->bytes = bytes;
    layout->segment = segment;
    layout->ring = (uint32_t)((blocks - SUPERBLOCKS) / segment * segment);
    layout->records = segment - (segment + HEADER_ENTRIES) / (HEADER_ENTRIES + 1);
    return 0;
}

/* The destination is zeroed, and has this size. */
static void copy_text(char *to, const char *from, size_t size)
{
    memcpy(to, from, strnlen(from, size - 1));
}

void superblock_encode(const struct superblock *superblock, uint8_t *block)
{
    struct stored_superblock *const stored = (struct stored_superblock *)block;
    const struct image_facts *const facts = &superblock->facts;

    *stored = (struct stored_superblock){
        .magic = SUPERBLOCK_MAGIC,
        .version = htole32(FORMAT_VERSION),
        .state = htole32((facts->writethrough ? STATE_WRITETHROUGH : 0) |
                         (facts->damage_seen ? STATE_DAMAGE_SEEN : 0)),
        .sequence = htole64(superblock->sequence),
        .salt = htole64(superblock->layout.salt),
        .bytes = htole64(superblock->layout.bytes),
        .segment = htole32(superblock->layout.segment),
        .witness_count = htole32(facts->witness_count),
        .origin = htole64(superblock->layout.origin),
        .tail = htole64(superblock->positions.tail),
        .drained = htole64(superblock->positions.drained),
        .draining = htole64(superblock->positions.draining),
        .head = htole64(superblock->positions.head),
        .clean_from = htole64(facts->clean_from),
        .image_bytes = htole64(facts->bytes),
        .generation = htole64(facts->binding.generation),
    };
    memcpy(stored->id, superblock->layout.id, sizeof stored->id);
    copy_text(stored->identity, facts->binding.identity, sizeof stored->identity);
    copy_text(stored->name, facts->binding.name, sizeof stored->name);
    copy_text(stored->stamp, facts->binding.stamp, sizeof stored->stamp);
    for (uint32_t i = 0; i < facts->witness_count; i++) {
        stored->witnesses[i][0] = htole64(facts->witnesses[i].page);
        stored->witnesses[i][1] = htole64(facts->witnesses[i].checksum);
    }
    stored->checksum =
        htole64(checksum_from(block, offsetof(struct stored_superblock, version), 0));
}

static bool decode_facts(const struct stored_superblock *stored, struct image_facts *facts)
{
    *facts = (struct image_facts){
        .binding.generation = le64toh(stored->generation),
        .bytes = le64toh(stored->image_bytes),
        .clean_from = le64toh(stored->clean_from),
        .writethrough = (le32toh(stored->state) & STATE_WRITETHROUGH) != 0,
        .damage_seen = (le32toh(stored->state) & STATE_DAMAGE_SEEN) != 0,
        .witness_count = le32toh(stored->witness_count),
    };
    copy_text(facts->binding.identity, stored->identity, sizeof facts->binding.identity);
    copy_text(facts->binding.name, stored->name, sizeof facts->binding.name);
    copy_text(facts->binding.stamp, stored->stamp, sizeof facts->binding.stamp);

    bool valid =
        facts->witness_count <= MAX_WITNESSES && pages_covering(facts->bytes) <= MAX_IMAGE_PAGES;
    for (uint32_t i = 0; valid && i < facts->witness_count; i++) {
        facts->witnesses[i] = (struct page_witness){le64toh(stored->witnesses[i][0]),
                                                    le64toh(stored->witnesses[i][1])};
        valid = facts->witnesses[i].page < facts->bytes / PAGE_BYTES;
    }
    return valid;
}

static bool positions_are_valid(const struct layout *layout, const struct positions *at)
{
    return layout->origin <= at->tail && at->tail <= at->drained && at->drained <= at->draining &&
           at->draining <= at->head && at->head < MAX_POSITION &&
           at->head - at->tail <= layout->ring && at->tail % layout->segment == 0;
}

int superblock_decode(const uint8_t *block, struct superblock *superblock)
{
    const struct stored_superblock *const stored = (const struct stored_superblock *)block;
    struct layout *const layout = &superblock->layout;

    if (memcmp(stored->magic, SUPERBLOCK_MAGIC, sizeof stored->magic) != 0) {
        return -ENODATA;
    }
    if (le64toh(stored->checksum) !=
        checksum_from(block, offsetof(struct stored_superblock, version), 0)) {
        return -EBADMSG;
    }
    if (le32toh(stored->version) != FORMAT_VERSION || stored->incompatible != 0) {
        return -EPROTONOSUPPORT;
    }
    superblock->sequence = le64toh(stored->sequence);
    superblock->positions = (struct positions){le64toh(stored->tail), le64toh(stored->drained),
                                               le64toh(stored->draining), le64toh(stored->head)};
    memcpy(layout->id, stored->id, sizeof layout->id);
    layout->salt = le64toh(stored->salt);
    layout->origin = le64toh(stored->origin);

    const bool valid =
        stored->segment != 0 &&
        layout_set_size(layout, le64toh(stored->bytes), le32toh(stored->segment)) == 0 &&
        positions_are_valid(layout, &superblock->positions) &&
        decode_facts(stored, &superblock->facts);
    return valid ? 0 : -EBADMSG;
}

void header_encode(const struct layout *layout, struct header *header, const struct entry *entries,
                   uint8_t *block)
{
    struct stored_header *const stored = (struct stored_header *)block;

    *stored = (struct stored_header){
        .count = htole32(header->count),
        .position = htole64(header->position),
        .commit = htole64(header->commit),
        .previous = htole64(header->previous),
        .nonce = htole64(header->nonce),
    };
    memcpy(stored->magic, header->summary ? SUMMARY_MAGIC : RECORD_MAGIC, sizeof stored->magic);
    memcpy(stored->id, layout->id, sizeof stored->id);
    for (uint32_t i = 0; i < header->count; i++) {
        stored->entries[i][0] = htole64(entries[i].word);
        stored->entries[i][1] = htole64(entries[i].value);
    }
    header->checksum = header_checksum(layout, block);
    stored->checksum = htole64(header->checksum);
}

/* The entries in the summary's block that lies this far into its segment. */
static uint32_t summary_count(const struct layout *layout, uint32_t offset)
{
    return min_u32(layout->records - (offset - layout->records) * HEADER_ENTRIES, HEADER_ENTRIES);
}

static bool header_fits(const struct layout *layout, const struct header *header)
{
    const uint32_t offset = (uint32_t)(header->position % layout->segment);

    if (header->summary) {
        return offset >= layout->records && header->count == summary_count(layout, offset);
    }
    return header->count >= 1 &&
           header->count <= min_u32(layout_room(layout, header->position), HEADER_ENTRIES) &&
           header->commit <= header->position && header->position - header->commit <= offset;
}

static bool entry_is_valid(const struct header *header, uint32_t index, struct entry entry)
{
    if (entry_is_zeroing(entry) &&
        (entry.value == 0 || entry.value > MAX_IMAGE_PAGES - entry_page(entry))) {
        return false;
    }
    if (header->summary) {
        return entry_kind(entry) < ENTRY_KINDS;
    }
    return index == 0 ? entry_begins_record(entry) : entry_is_page(entry);
}

bool header_decode(const struct layout *layout, const uint8_t *block, uint64_t position,
                   struct header *header, struct entry entries[HEADER_ENTRIES])
{
    const struct stored_header *const stored = (const struct stored_header *)block;

    *header = (struct header){
        .summary = memcmp(stored->magic, SUMMARY_MAGIC, sizeof stored->magic) == 0,
        .count = le32toh(stored->count),
        .position = le64toh(stored->position),
        .commit = le64toh(stored->commit),
        .previous = le64toh(stored->previous),
        .nonce = le64toh(stored->nonce),
        .checksum = le64toh(stored->checksum),
    };
    bool valid =
        header->position == position && memcmp(stored->id, layout->id, sizeof stored->id) == 0 &&
        (header->summary || memcmp(stored->magic, RECORD_MAGIC, sizeof stored->magic) == 0) &&
        header->checksum == header_checksum(layout, block) && header_fits(layout, header);

    for (uint32_t i = 0; valid && i < header->count; i++) {
        entries[i] = (struct entry){le64toh(stored->entries[i][0]), le64toh(stored->entries[i][1])};
        valid = entry_is_valid(header, i, entries[i]);
    }
    return valid;
}

bool header_was_begun(const struct layout *layout, const uint8_t *block, uint64_t position)
{
    struct stored_header stored;

    memcpy(&stored, block, sizeof stored);
    if (le64toh(stored.position) == position) {
        return memcmp(stored.id, layout->id, sizeof stored.id) == 0 ||
               memcmp(stored.magic, RECORD_MAGIC, sizeof stored.magic) == 0;
    }
    stored.position = htole64(position);
    return le64toh(stored.checksum) == header_checksum(layout, (const uint8_t *)&stored);
}

void summary_encode(const struct layout *layout, uint64_t start, uint64_t previous,
                    const struct entry *entries, uint8_t *blocks)
{
    for (uint32_t offset = layout->records; offset < layout->segment; offset++) {
        struct header header = {
            .summary = true,
            .count = summary_count(layout, offset),
            .position = start + offset,
            .commit = start + layout->records,
            .previous = previous,
        };

        header_encode(layout, &header, entries, blocks);
        entries += header.count;
        blocks += PAGE_BYTES;
    }
}

#include "config.h"

#include "cachefile/commit.h"

void commit_begin(struct commit *commit, const struct layout *layout, uint64_t head, uint64_t limit)
{
    commit->position = head;
    commit->limit = min_u32(min_u64(limit, layout_room(layout, head)), COMMIT_MAX_BLOCKS);
    commit->count = commit->records = commit->record_room = 0;
}

bool commit_has_room(const struct commit *commit, bool for_zeroing)
{
    if (!for_zeroing && commit->record_room > 0) {
        return commit->count < commit->limit;
    }
    return commit->records < COMMIT_MAX_RECORDS && commit->count + 2 <= commit->limit;
}

static void add_block(struct commit *commit, struct entry entry, uint8_t *data)
{
    commit->entries[commit->count] = entry;
    commit->data[commit->count++] = data;
}

void commit_add(struct commit *commit, struct entry entry, uint8_t *data)
{
    if (entry_is_zeroing(entry)) {
        add_block(commit, entry, commit->headers[commit->records++]);
        commit->record_room = 0;
        return;
    }
    if (commit->record_room == 0) {
        add_block(commit, entry_make(ENTRY_HEADER, 0, 0, 0), commit->headers[commit->records++]);
        commit->record_room = HEADER_ENTRIES - 1;
    }
    add_block(commit, entry, data);
    commit->record_room--;
}

/* Adds the checksums to the record that starts at this block. Returns its header. */
static struct header seal_record(struct commit *commit, const struct layout *layout, uint32_t first,
                                 uint64_t nonce, uint64_t previous)
{
    struct header header = {
        .position = commit->position + first,
        .commit = commit->position,
        .previous = previous,
        .nonce = nonce,
    };
    uint32_t end = first + 1;

    for (; end < commit->count && entry_is_page(commit->entries[end]); end++) {
        struct entry *const entry = &commit->entries[end];

        entry->value = page_checksum(layout, entry_page(*entry), commit->data[end]);
    }
    header.count = end - first;
    header_encode(layout, &header, &commit->entries[first], commit->data[first]);
    return header;
}

int commit_write(struct commit *commit, const struct layout *layout, struct device *device,
                 uint64_t nonce, uint64_t *chain)
{
    struct header header = {.checksum = *chain};
    uint32_t pieces = 0;

    for (uint32_t first = 0; first < commit->count; first += header.count) {
        header = seal_record(commit, layout, first, nonce, header.checksum);
    }
    for (uint32_t i = 0; i < commit->count; i++) {
        if (i == 0 || commit->data[i] != commit->data[i - 1] + PAGE_BYTES) {
            commit->vector[pieces++] = (struct iovec){commit->data[i], 0};
        }
        commit->vector[pieces - 1].iov_len += PAGE_BYTES;
    }
    const int error =
        device_write(device, layout_block(layout, commit->position), commit->vector, pieces);
    if (error == 0) {
        *chain = header.checksum;
    }
    return error;
}

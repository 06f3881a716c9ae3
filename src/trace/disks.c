#include "config.h"

#include "trace/disks.h"

#include <errno.h>
#include <inttypes.h>

static int switch_to(struct disks *disks, struct parser *parser, uint64_t key)
{
    if (disks->numbers == NULL &&
        (disks->numbers = hash_table_create(HASH_TABLE_BUCKET_CAPACITY)) == NULL) {
        return FAIL(parser->failure, -ENOMEM, "out of memory");
    }
    disks->latest_key = key;
    if (hash_table_find(disks->numbers, key, &disks->latest)) {
        return 0;
    }
    if (disks->count == MAX_DISKS) {
        return REFUSE(parser, "a trace may have at most %" PRIu32 " disks or files", MAX_DISKS);
    }
    disks->latest = disks->count++;
    return hash_table_insert(disks->numbers, key, disks->latest) == 0
               ? 0
               : FAIL(parser->failure, -ENOMEM, "out of memory");
}

int disks_place(struct disks *disks, struct parser *parser, struct trace_request *request)
{
    const bool same = disks->count > 0 && request->disk == disks->latest_key;
    const int error = same ? 0 : switch_to(disks, parser, request->disk);

    if (error != 0) {
        return error;
    }
    disks->oversized |= request->first + request->pages > DISK_PAGES;
    if (disks->oversized && disks->count > 1) {
        return REFUSE(parser, "a trace of several disks or files must stay within 256 TiB of each");
    }
    request->first += disks->latest * DISK_PAGES;
    return 0;
}

void disks_destroy(struct disks *disks)
{
    hash_table_destroy(disks->numbers);
}

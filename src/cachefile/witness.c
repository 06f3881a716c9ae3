#include "config.h"

#include "cachefile/witness.h"

#include <errno.h>

#include "base/region.h"

/* Partition tables and superblocks lie at the start, at 1 MiB and at the end. */
#define AT_START 32
#define AT_FIRST_PARTITION 16
#define AT_END 16
#define SPREAD (MAX_WITNESSES - AT_START - AT_FIRST_PARTITION - AT_END)

struct witness_read {
    struct io_request request;
    struct cachefile *file;
    int result;
};

struct witness_reads {
    uint8_t data[MAX_WITNESSES][BC_PAGE_SIZE];
    struct witness_read all[MAX_WITNESSES];
    uint32_t pending; /* file->lock guards it, and the results */
};

static void reads_done(struct list *requests, int result)
{
    struct cachefile *const file =
        CONTAINER_OF(requests->first, struct witness_read, request.link)->file;

    pthread_mutex_lock(&file->lock);
    for (const struct link *link = requests->first; link != NULL; link = link->next) {
        CONTAINER_OF(link, struct witness_read, request.link)->result = result;
    }
    file->witness_reads->pending -= requests->count;
    pthread_cond_broadcast(&file->progressed);
    pthread_mutex_unlock(&file->lock);
}

static int await_reads(struct cachefile *file, struct store *image)
{
    const uint64_t since = monotonic_now();
    int error = 0;

    pthread_mutex_lock(&file->lock);
    while (file->witness_reads->pending > 0 && error == 0) {
        error = state_await(file, image, since, NEVER);
    }
    pthread_mutex_unlock(&file->lock);
    return error;
}

/* A request of this kind for each of the pages. It fails only if they have not all ended. */
static int perform(struct cachefile *file, struct store *image, enum io_kind kind,
                   const page_id *pages, uint32_t count)
{
    struct list requests = {0};

    if (file->witness_reads == NULL &&
        (file->witness_reads = region_create(1, sizeof *file->witness_reads)) == NULL) {
        return -ENOMEM;
    }
    struct witness_reads *const reads = file->witness_reads;
    const int error = await_reads(file, image);
    if (error != 0) {
        return error;
    }
    for (uint32_t i = 0; i < count; i++) {
        reads->all[i] = (struct witness_read){
            {.kind = kind, .page = pages[i], .data = reads->data[i], .done = reads_done}, file, 0};
        list_append(&requests, &reads->all[i].request.link);
    }
    reads->pending = count;
    state_forward(file, image, &requests);
    return await_reads(file, image);
}

/* Whole pages only, so that an image that grows keeps its witnesses. */
static uint32_t choose(uint64_t image_pages, page_id pages[MAX_WITNESSES])
{
    uint32_t count = 0;
    uint32_t kept = 0;

    for (uint32_t i = 0; i < AT_START; i++) {
        pages[count++] = i;
    }
    for (uint32_t i = 0; i < AT_FIRST_PARTITION; i++) {
        pages[count++] = MIB / PAGE_BYTES + i;
    }
    for (uint32_t i = 1; i <= AT_END; i++) {
        pages[count++] = image_pages - i;
    }
    for (uint32_t i = 1; i <= SPREAD; i++) {
        pages[count++] = image_pages * i / (SPREAD + 1);
    }
    pages_sort(pages, count);
    for (uint32_t i = 0; i < count && pages[i] < image_pages; i++) {
        if (kept == 0 || pages[i] != pages[kept - 1]) {
            pages[kept++] = pages[i];
        }
    }
    return kept;
}

int witness_take(struct cachefile *file, struct store *image)
{
    struct image_facts *const facts = &file->facts;
    page_id pages[MAX_WITNESSES];
    const uint32_t count = choose(store_bytes(image) / PAGE_BYTES, pages);
    /* Whatever is learnt from the image from now on must outlast a power cut. */
    int error = image->read_only ? 0 : perform(file, image, IO_SYNC, &(page_id){0}, 1);

    if (error == 0 && !image->read_only) {
        error = file->witness_reads->all[0].result;
    }
    if (error != 0 || facts->witness_count > 0 || count == 0) {
        return error;
    }
    if ((error = perform(file, image, IO_READ, pages, count)) != 0) {
        return error;
    }
    const struct witness_reads *const reads = file->witness_reads;
    for (uint32_t i = 0; i < count; i++) {
        if (reads->all[i].result == 0) {
            facts->witnesses[facts->witness_count++] = (struct page_witness){
                pages[i], page_checksum(&file->ring.layout, pages[i], reads->data[i])};
        }
    }
    return facts->witness_count > 0 ? 0 : reads->all[0].result;
}

static bool is_excused(const struct cachefile *file, page_id page)
{
    for (uint64_t position = file->stored.drained; position < file->stored.draining; position++) {
        const struct entry entry = *ring_entry(&file->ring, position);

        if (entry_is_change(entry) && entry_page(entry) <= page && page < entry_end(entry)) {
            return true;
        }
    }
    /* Damage may hide some of that batch. */
    return file->findings.incomplete && file->stored.draining > file->ring.at.head;
}

int witness_compare(struct cachefile *file, struct store *image, bool *same)
{
    const struct image_facts *const facts = &file->facts;
    page_id pages[MAX_WITNESSES] = {0};

    *same = store_bytes(image) >= facts->bytes;
    if (!*same) {
        return 0;
    }
    for (uint32_t i = 0; i < facts->witness_count; i++) {
        pages[i] = facts->witnesses[i].page;
    }
    int error = perform(file, image, IO_READ, pages, facts->witness_count);
    for (uint32_t i = 0; i < facts->witness_count && error == 0 && *same; i++) {
        const struct witness_reads *const reads = file->witness_reads;

        error = reads->all[i].result;
        *same = page_checksum(&file->ring.layout, pages[i], reads->data[i]) ==
                    facts->witnesses[i].checksum ||
                is_excused(file, pages[i]);
    }
    return error;
}

void witness_release(struct cachefile *file)
{
    region_destroy(file->witness_reads, 1, sizeof *file->witness_reads);
    file->witness_reads = NULL;
}

/* Questions about a task. */
#ifndef IMAGE_NBD_TASK_H
#define IMAGE_NBD_TASK_H

#include "image/image.h"

struct page_range {
    page_id first;
    page_id end; /* the page after the last */
};

static inline struct page_range page_range_of(uint64_t offset, uint64_t length)
{
    return (struct page_range){offset / PAGE_BYTES, pages_covering(offset + length)};
}

static inline bool page_ranges_overlap(struct page_range a, struct page_range b)
{
    return a.first < b.end && b.first < a.end;
}

static inline struct page_range task_pages(const struct image_task *task)
{
    return page_range_of(task->offset, task->length);
}

static inline bool task_is_seek(const struct image_task *task)
{
    return task->kind == IO_SEEK_DATA || task->kind == IO_SEEK_HOLE;
}

static inline bool task_is_zeroing(const struct image_task *task)
{
    return task->kind == IO_ZERO || task->kind == IO_DISCARD;
}

/* A sync counts as one. */
static inline bool task_is_change(const struct image_task *task)
{
    return task->kind != IO_READ && !task_is_seek(task);
}

/* The memory of a read or write for a range, or NULL if that is not in one piece. */
uint8_t *task_data(const struct image_task *task, uint64_t from, uint64_t to);

/* A whole page of a read, a write or a zeroing, even if the image ends inside it. */
uint8_t *task_page(const struct image_task *task, page_id page);

#endif

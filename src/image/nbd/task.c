#include "config.h"

#include "image/nbd/task.h"

uint8_t *task_data(const struct image_task *task, uint64_t from, uint64_t to)
{
    const struct iovec *piece = task->vector;
    uint64_t start = task->offset;

    for (; start + piece->iov_len <= from; piece++) {
        start += piece->iov_len;
    }
    return to <= start + piece->iov_len ? (uint8_t *)piece->iov_base + (from - start) : NULL;
}

uint8_t *task_page(const struct image_task *task, page_id page)
{
    static uint8_t zeros[BC_PAGE_SIZE];

    return task_is_zeroing(task) ? zeros
                                 : task_data(task, page * PAGE_BYTES, (page + 1) * PAGE_BYTES);
}

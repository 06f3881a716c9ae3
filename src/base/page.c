#include "config.h"

#include "base/page.h"

#include <stdlib.h>

static int compare_pages(const void *left, const void *right)
{
    const page_id a = *(const page_id *)left;
    const page_id b = *(const page_id *)right;

    return (a > b) - (a < b);
}

void pages_sort(page_id *pages, size_t count)
{
    qsort(pages, count, sizeof *pages, compare_pages);
}

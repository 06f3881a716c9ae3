/* The list of trace formats. */
#include "config.h"

#include <pthread.h>

#include "base/parse.h"
#include "base/util.h"
#include "trace/format.h"

const struct trace_format *const trace_formats[] = {
    &format_pages, &format_msr, &format_cloudphysics, &format_fio, &format_blkparse, NULL,
};

static const char *format_names[LENGTH(trace_formats)];

static void name_formats(void)
{
    for (size_t i = 0; trace_formats[i] != NULL; i++) {
        format_names[i] = trace_formats[i]->name;
    }
}

const char *const *trace_format_names(void)
{
    static pthread_once_t named = PTHREAD_ONCE_INIT;

    pthread_once(&named, name_formats);
    return format_names;
}

const struct trace_format *trace_format_find(const char *name)
{
    const int index = parse_choice(name, trace_format_names());

    return index >= 0 ? trace_formats[index] : NULL;
}

#include "config.h"

#include "base/progress.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define WIDTH 48 /* blanks erase the line, since not every terminal has escape sequences */

static struct progress start_after(uint64_t delay)
{
    return (struct progress){.due = isatty(STDERR_FILENO) ? monotonic_now() + delay : NEVER};
}

struct progress progress_start(void)
{
    return start_after(SECOND);
}

struct progress progress_start_now(void)
{
    return start_after(0);
}

void progress_print(struct progress *progress, double share, const char *format, ...)
{
    const uint64_t now = monotonic_now();
    char line[WIDTH + 1];
    va_list arguments;

    if (now < progress->due) {
        return;
    }
    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (share >= 0) {
        const size_t used = strlen(line);

        snprintf(line + used, sizeof line - used, ", %d%%", share < 1 ? (int)(100 * share) : 99);
    }
    fprintf(stderr, "\r%-*s", WIDTH, line);
    progress->visible = true;
    progress->due = now + PROGRESS_INTERVAL;
}

void progress_show(struct progress *progress, const char *activity, uint64_t accesses, double share)
{
    progress_print(progress, share, "%s: %.1f million accesses", activity, (double)accesses / 1e6);
}

void progress_clear(struct progress *progress)
{
    if (progress->visible) {
        fprintf(stderr, "\r%*s\r", WIDTH, "");
        progress->visible = false;
    }
}

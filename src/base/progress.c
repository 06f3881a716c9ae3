#include "config.h"

#include "base/progress.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define WIDTH 64 /* blanks erase the line, since not every terminal has escape sequences */

static bool allowed;

void progress_allow(void)
{
    allowed = true;
}

static struct progress start_after(uint64_t delay)
{
    const uint64_t now = monotonic_now();

    return (struct progress){.due = allowed && isatty(STDERR_FILENO) ? now + delay : NEVER,
                             .began = now};
}

struct progress progress_start(void)
{
    return start_after(SECOND);
}

struct progress progress_start_now(void)
{
    return start_after(0);
}

struct progress_text progress_describe(const struct progress *progress, double share)
{
    const double spent = (double)(monotonic_now() - progress->began) / (double)SECOND;
    struct progress_text result;
    const size_t used = (size_t)snprintf(result.text, sizeof result.text, ", %d%%",
                                         share < 1 ? (int)(100 * share) : 99);

    if (spent >= 1 && share > 0 && share < 1) {
        const double left = spent * (1 - share) / share;
        const double unit = left < 120 ? 1 : left < 7200 ? 60 : 3600;

        snprintf(result.text + used, sizeof result.text - used, ", %.0f%s left", left / unit + 0.5,
                 left < 120    ? "s"
                 : left < 7200 ? " min"
                               : " h");
    }
    return result;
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

        snprintf(line + used, sizeof line - used, "%s", progress_describe(progress, share).text);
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

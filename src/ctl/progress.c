#include "config.h"

#include "ctl/progress.h"

#include <stdio.h>
#include <unistd.h>

#include "base/monotonic.h"

#define FIRST_DELAY SECOND
#define INTERVAL (SECOND / 4)
#define WIDTH 48 /* blanks erase the line, since not every terminal has escape sequences */

struct progress progress_start(void)
{
    return (struct progress){.due = isatty(STDERR_FILENO) ? monotonic_now() + FIRST_DELAY : NEVER};
}

void progress_show(struct progress *progress, const char *activity, uint64_t accesses, double share)
{
    const uint64_t now = monotonic_now();
    char percent[16] = "";
    char line[WIDTH + 1];

    if (now < progress->due) {
        return;
    }
    if (share >= 0) {
        snprintf(percent, sizeof percent, ", %d%%", share < 1 ? (int)(100 * share) : 99);
    }
    snprintf(line, sizeof line, "%s: %.1f million accesses%s", activity, (double)accesses / 1e6,
             percent);
    fprintf(stderr, "\r%-*s", WIDTH, line);
    progress->visible = true;
    progress->due = now + INTERVAL;
}

void progress_clear(struct progress *progress)
{
    if (progress->visible) {
        fprintf(stderr, "\r%*s\r", WIDTH, "");
        progress->visible = false;
    }
}

#include "config.h"

#include "base/log.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#include "base/text.h"
#include "base/util.h"

const char *const log_level_names[] = {"error", "warn", "info", "debug", NULL};

void message_format(char line[MESSAGE_BYTES], const char *format, va_list arguments)
{
    char raw[MESSAGE_BYTES];

    vsnprintf(raw, sizeof raw, format, arguments);
    text_escape(line, MESSAGE_BYTES, raw);
}

void log_message(const struct logger *logger, enum bc_log_level level, const char *format, ...)
{
    if (logger->write == NULL || level > logger->level) {
        return;
    }
    char line[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    message_format(line, format, arguments);
    va_end(arguments);
    logger->write(logger->context, level, line);
}

static bool take_token(struct log_limit *limit)
{
    const uint64_t now = monotonic_coarse();
    uint64_t full_at = limit->full_at;

    while (full_at <= now + (LOG_BURST - 1) * LOG_INTERVAL) {
        if (atomic_compare_exchange_weak(&limit->full_at, &full_at,
                                         max_u64(full_at, now) + LOG_INTERVAL)) {
            return true;
        }
    }
    return false;
}

bool log_limited(const struct logger *logger, struct log_limit *limit, enum bc_log_level level,
                 const char *format, ...)
{
    if (!take_token(limit)) {
        limit->suppressed++;
        return false;
    }
    const uint64_t suppressed = atomic_exchange(&limit->suppressed, 0);
    char text[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    if (suppressed > 0) {
        log_message(logger, level, "%s (%" PRIu64 " more like it suppressed)", text, suppressed);
    } else {
        log_message(logger, level, "%s", text);
    }
    return true;
}

void failure_set(struct failure *failure, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    message_format(failure->text, format, arguments);
    va_end(arguments);
}

int failure_from_errno(struct failure *failure, const char *subject, const char *action)
{
    const int error = errno;

    return FAIL(failure, -error, "%s: cannot %s: %s", subject, action, strerror(error));
}

#include "config.h"

#include "base/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "base/text.h"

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

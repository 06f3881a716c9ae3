/* Logging with levels through a callback, and the one-line reason that a failed call leaves. */
#ifndef BASE_LOG_H
#define BASE_LOG_H

#include <limits.h>
#include <stdarg.h>

#include <blkcache/blkcache.h>

#include "base/monotonic.h"

#define MESSAGE_BYTES (PATH_MAX + 512)

/* All zeros is a logger that says nothing. */
struct logger {
    enum bc_log_level level; /* the least severe level that is passed on */
    bc_log_fn *write;
    void *context;
};

/* Indexed by enum bc_log_level; ends with NULL. */
extern const char *const log_level_names[];

/* Control characters, such as a newline in a file's name, are escaped: a message is one line. */
__attribute__((format(printf, 2, 0))) void message_format(char line[MESSAGE_BYTES],
                                                          const char *format, va_list arguments);

__attribute__((format(printf, 3, 4))) void
log_message(const struct logger *logger, enum bc_log_level level, const char *format, ...);

#define LOG_BURST 10
#define LOG_INTERVAL (60 * SECOND)

/* Lets LOG_BURST lines through at once, and then one each LOG_INTERVAL. Starts as all zeros. */
struct log_limit {
    _Atomic uint64_t full_at; /* the time from which a whole burst is allowed again */
    _Atomic uint64_t suppressed;
};

/*
 * For a line that an image or a caller can provoke without bound. False if it was suppressed; the
 * next line that gets through says how many were. Thread-safe.
 */
__attribute__((format(printf, 4, 5))) bool log_limited(const struct logger *logger,
                                                       struct log_limit *limit,
                                                       enum bc_log_level level, const char *format,
                                                       ...);

struct failure {
    char text[MESSAGE_BYTES];
};

/* Sets the reason, escaped like a log message. */
__attribute__((format(printf, 2, 3))) void failure_set(struct failure *failure, const char *format,
                                                       ...);

/* Sets the reason and gives back error, which must not be an expression that reads errno. */
#define FAIL(failure, error, ...) (failure_set(failure, __VA_ARGS__), (error))

/* Sets the reason to "SUBJECT: cannot ACTION: " and errno's text, and returns -errno. */
int failure_from_errno(struct failure *failure, const char *subject, const char *action);

#endif

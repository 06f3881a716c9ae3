/* Files that are no text, known by their first bytes. */
#ifndef TRACE_SIGNATURE_H
#define TRACE_SIGNATURE_H

#include <stddef.h>

/* What the file is and what to do about it, to follow its name; NULL if it may be text. */
const char *signature_complaint(const char *start, size_t length);

#endif

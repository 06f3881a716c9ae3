/* What the two programs share: exit statuses and messages. The library uses none of it. */
#ifndef BASE_PROGRAM_H
#define BASE_PROGRAM_H

#define EXIT_USAGE 2

/* Sets the name in messages, and opens any of the three standard descriptors that is closed. */
void program_start(const char *name);

/* Prints "NAME: message" as one line on standard error, and returns status. */
__attribute__((format(printf, 2, 3))) int program_say(int status, const char *format, ...);

/* Reports what getopt_long objected to by returning '?' or ':', and returns EXIT_USAGE. */
int program_bad_option(int result, char *const *argv);

int program_print_version(void);

/* Returns status, or EXIT_FAILURE with a message if standard output could not be written. */
int program_finish(int status);

#endif

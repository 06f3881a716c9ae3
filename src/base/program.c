#include "config.h"

#include "base/program.h"

#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/progress.h"

static const char *program_name;

void program_start(const char *name)
{
    program_name = name;
    progress_allow();
    /* Otherwise the image could be opened as descriptor 2, and get the error messages. */
    for (int descriptor = STDIN_FILENO; descriptor <= STDERR_FILENO; descriptor++) {
        if (fcntl(descriptor, F_GETFD) < 0 && open("/dev/null", O_RDWR) != descriptor) {
            _exit(EXIT_FAILURE);
        }
    }
}

int program_say(int status, const char *format, ...)
{
    char line[MESSAGE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    message_format(line, format, arguments);
    va_end(arguments);
    fprintf(stderr, "%s: %s\n", program_name, line);
    return status;
}

int program_bad_option(int result, char *const *argv)
{
    const char *const word = argv[optind - 1];
    const char letter[] = {'-', (char)optopt, '\0'};
    const char *const option = optopt != 0 && strncmp(word, "--", 2) != 0 ? letter : word;

    if (result == ':') {
        return program_say(EXIT_USAGE, "%s needs a value; see %s --help", option, program_name);
    }
    return program_say(EXIT_USAGE, "unknown option %s; see %s --help", option, program_name);
}

int program_print_version(void)
{
    printf("%s %s\n", program_name, PACKAGE_VERSION);
    return EXIT_SUCCESS;
}

int program_finish(int status)
{
    if (fflush(stdout) != 0 || ferror(stdout)) {
        return program_say(EXIT_FAILURE, "cannot write to standard output: %s", strerror(errno));
    }
    return status;
}

/* blkcache's command line. */
#include "config.h"

#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/program.h"
#include "daemon/loop_devices.h"
#include "daemon/remount.h"
#include "daemon/service.h"

struct command {
    struct options options;
    struct remount_list given; /* the same as text */
    bool foreground;
    int argument_count;
    const char *arguments[2];
    const char **server; /* the words between brackets, in place of the first argument; or NULL */
};

enum {
    GO_ON = -1,
    ARGUMENT = 1 /* what getopt_long returns for one, given a leading '-' */
};

static int print_help(void)
{
    puts("Usage: blkcache [-f] [-o OPTION[,OPTION...]] IMAGE MOUNTPOINT\n"
         "Show IMAGE as one file that is cached. IMAGE is one of:\n"
         "\n"
         "  PATH                   a file or a block device; see format= for qcow2 and others\n"
         "  nbd://HOST/EXPORT      an NBD export; also nbds://, and nbd+unix:///?socket=PATH\n"
         "  https://HOST/PATH      a file on a web server, with -o ro; also http://\n"
         "  s3://BUCKET/KEY        an object on S3, with -o ro\n"
         "  [ COMMAND ARG... ]     what this NBD server serves, such as nbdkit or qemu-nbd\n"
         "\n"
         "  -f, --foreground       stay in the foreground, and log to standard error\n"
         "  -h, --help             print this help\n"
         "  -V, --version          print the version\n"
         "\n"
         "Options for -o, with their defaults:");
    options_print_help();
    puts("\nSizes take K, M, G or T. The usual mount options, such as allow_other, are accepted.\n"
         "To unmount: blkcachectl unmount MOUNTPOINT. The manual is blkcache(1).");
    return EXIT_SUCCESS;
}

static int add_argument(struct command *command, const char *argument)
{
    if (command->argument_count == 2 && command->server == NULL && *command->arguments[0] == '[') {
        return program_say(EXIT_USAGE, "a server's command needs blanks inside its brackets, as in "
                                       "[ nbdkit memory 1G ]");
    }
    if (command->argument_count == 2) {
        return program_say(EXIT_USAGE, "unexpected argument \"%s\"; options go after -o",
                           strstr(argument, "://") != NULL ? "(a URI)" : argument);
    }
    command->arguments[command->argument_count++] = argument;
    return GO_ON;
}

/* Takes the words that follow an opening bracket, so that getopt never sees them. */
static int add_server(struct command *command, char **argv)
{
    char **const words = &argv[optind];
    int count = 0;

    while (words[count] != NULL && strcmp(words[count], "]") != 0) {
        count++;
    }
    if (words[count] == NULL) {
        return access("[", F_OK) == 0
                   ? add_argument(command, "[")
                   : program_say(EXIT_USAGE,
                                 "the server's command lacks its closing ], which needs "
                                 "a blank on either side");
    }
    if (count == 0) {
        return program_say(EXIT_USAGE, "there is no command between [ and ]");
    }
    if ((command->server = calloc((size_t)count + 1, sizeof *command->server)) == NULL) {
        return program_say(EXIT_FAILURE, "out of memory");
    }
    memcpy(command->server, words, (size_t)count * sizeof *words);
    optind += count + 1;
    return add_argument(command, NULL);
}

static int take_argument(struct command *command, const char *argument, char **argv)
{
    return command->argument_count == 0 && strcmp(argument, "[") == 0
               ? add_server(command, argv)
               : add_argument(command, argument);
}

static int take(struct command *command, int option, char **argv)
{
    struct failure failure;

    switch (option) {
    case ARGUMENT:
        return take_argument(command, optarg, argv);
    case 'f':
        command->foreground = true;
        return GO_ON;
    case 'o':
        remount_list_add(&command->given, optarg);
        return options_parse(&command->options, optarg, &failure) == 0
                   ? GO_ON
                   : program_say(EXIT_USAGE, "%s", failure.text);
    case 'h':
        return print_help();
    case 'V':
        return program_print_version();
    default:
        return program_bad_option(option, argv);
    }
}

/* GO_ON, or the exit status. */
static int parse(struct command *command, int argc, char **argv)
{
    static const struct option long_options[] = {
        {"foreground", no_argument, NULL, 'f'},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'},
        {NULL, 0, NULL, 0},
    };
    int status = GO_ON;

    for (int option; status == GO_ON &&
                     (option = getopt_long(argc, argv, "-:fo:hV", long_options, NULL)) != -1;) {
        status = take(command, option, argv);
    }
    while (status == GO_ON && optind < argc) {
        status = take_argument(command, argv[optind++], argv);
    }
    if (status == GO_ON && command->argument_count < 2) {
        return program_say(EXIT_USAGE, "%s missing; see blkcache --help",
                           command->argument_count == 0 ? "IMAGE and MOUNTPOINT are"
                                                        : "MOUNTPOINT is");
    }
    return status;
}

static int run(struct command *command)
{
    const uint64_t format = command->options.format;
    const struct image_source source = {command->arguments[0], command->server,
                                        format != 0 ? image_format_names[format] : NULL};
    const char *const mountpoint = command->arguments[1];
    struct failure failure;
    int status = 0;

    if (command->options.remount) {
        return remount_change(mountpoint, &command->options, &command->given);
    }
    if (options_check(&command->options, &failure) != 0) {
        return program_say(EXIT_USAGE, "%s", failure.text);
    }
    command->options.fingerprint = image_source_fingerprint(&source);
    /* Whoever asks for the foreground wants this very process to serve. */
    if (!command->foreground &&
        remount_is_repeat(&source, mountpoint, &command->options, &command->given, &status)) {
        return status;
    }
    return service_run(&command->options, &source, mountpoint, command->foreground);
}

int main(int argc, char **argv)
{
    struct command command = {0};

    program_start("blkcache");
    if (argc == 2 && strcmp(argv[0], LOOP_DEVICES_HELPER) == 0) {
        return loop_devices_help(argv[1]);
    }
    options_init(&command.options);

    int status = parse(&command, argc, argv);
    if (status == GO_ON) {
        status = run(&command);
    }
    options_destroy(&command.options);
    free(command.server);
    return program_finish(status);
}

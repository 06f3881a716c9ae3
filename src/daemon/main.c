/* blkcache's command line. */
#include "config.h"

#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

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
};

enum {
    GO_ON = -1,
    ARGUMENT = 1 /* what getopt_long returns for one, given a leading '-' */
};

static int print_help(void)
{
    puts("Usage: blkcache [-f] [-o OPTION[,OPTION...]] IMAGE MOUNTPOINT\n"
         "Show IMAGE, a file, block device or NBD URI, as one file that is cached.\n"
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
    if (command->argument_count == 2) {
        return program_say(EXIT_USAGE, "unexpected argument \"%s\"; options go after -o",
                           strstr(argument, "://") != NULL ? "(a URI)" : argument);
    }
    command->arguments[command->argument_count++] = argument;
    return GO_ON;
}

static int take(struct command *command, int option, char *const *argv)
{
    struct failure failure;

    switch (option) {
    case ARGUMENT:
        return add_argument(command, optarg);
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
        status = add_argument(command, argv[optind++]);
    }
    if (status == GO_ON && command->argument_count < 2) {
        return program_say(EXIT_USAGE, "%s missing; see blkcache --help",
                           command->argument_count == 0 ? "IMAGE and MOUNTPOINT are"
                                                        : "MOUNTPOINT is");
    }
    return status;
}

static int run(const struct command *command)
{
    const char *const image = command->arguments[0];
    const char *const mountpoint = command->arguments[1];
    struct failure failure;
    int status = 0;

    if (command->options.remount) {
        return remount_change(mountpoint, &command->options, &command->given);
    }
    if (options_check(&command->options, &failure) != 0) {
        return program_say(EXIT_USAGE, "%s", failure.text);
    }
    /* Whoever asks for the foreground wants this very process to serve. */
    if (!command->foreground &&
        remount_is_repeat(image, mountpoint, &command->options, &command->given, &status)) {
        return status;
    }
    return service_run(&command->options, image, mountpoint, command->foreground);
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
    return program_finish(status);
}

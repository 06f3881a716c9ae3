/* blkcachectl's command line. */
#include "config.h"

#include <string.h>

#include "base/program.h"
#include "base/util.h"
#include "ctl/commands.h"

static const struct {
    const char *name;
    int (*run)(int argc, char **argv);
} commands[] = {
    {"stats", command_stats}, {"flush", command_flush},     {"set", command_set},
    {"warm", command_warm},   {"unmount", command_unmount}, {"replay", command_replay},
    {"drain", command_drain}, {"inspect", command_inspect}, {"pin", command_pin},
    {"unpin", command_unpin}, {"grow", command_grow},
};

static int run(int argc, char **argv)
{
    if (argc < 2) {
        return program_say(EXIT_USAGE, "COMMAND is missing; see blkcachectl --help");
    }
    if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0) {
        return syntax_print_help();
    }
    if (strcmp(argv[1], "--version") == 0 || strcmp(argv[1], "-V") == 0) {
        return program_print_version();
    }
    for (size_t i = 0; i < LENGTH(commands); i++) {
        if (strcmp(argv[1], commands[i].name) == 0) {
            return commands[i].run(argc - 1, argv + 1);
        }
    }
    return program_say(EXIT_USAGE, "unknown command \"%s\"; see blkcachectl --help", argv[1]);
}

int main(int argc, char **argv)
{
    program_start("blkcachectl");
    return program_finish(run(argc, argv));
}

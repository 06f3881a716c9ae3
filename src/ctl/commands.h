/* blkcachectl's commands. Each takes the words from its own name on, and returns the exit status.
 */
#ifndef CTL_COMMANDS_H
#define CTL_COMMANDS_H

#include <getopt.h>

int command_stats(int argc, char **argv);
int command_flush(int argc, char **argv);
int command_unmount(int argc, char **argv);
int command_replay(int argc, char **argv);

#define GO_ON (-1)

/* What a command accepts. */
struct syntax {
    const struct option *options; /* long ones only; their values are above 1 and not ':' or '?' */
    /* Returns GO_ON or the exit status. May be NULL if all options set flags. */
    int (*take)(struct syntax *syntax, int option, char *value);
    const char *operand_name;
    const char *operand; /* the result */
};

#define HELP_OPTION                                                                                \
    {                                                                                              \
        "help", no_argument, NULL, 'h'                                                             \
    }

/* Reads options and exactly one operand, in any order. Returns GO_ON or the exit status. */
int syntax_parse(struct syntax *syntax, int argc, char **argv);

#endif

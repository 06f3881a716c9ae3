/* blkcachectl's commands. Each takes the words from its own name on, and returns the exit status.
 */
#ifndef CTL_COMMANDS_H
#define CTL_COMMANDS_H

#include <getopt.h>
#include <stdbool.h>
#include <stdint.h>

int command_stats(int argc, char **argv);
int command_flush(int argc, char **argv);
int command_drain(int argc, char **argv);
int command_inspect(int argc, char **argv);
int command_set(int argc, char **argv);
int command_warm(int argc, char **argv);
int command_pin(int argc, char **argv);
int command_unpin(int argc, char **argv);
int command_grow(int argc, char **argv);
int command_unmount(int argc, char **argv);
int command_replay(int argc, char **argv);

#define GO_ON (-1)

/* What a command accepts. */
struct syntax {
    const struct option *options; /* long ones only; their values are above 1 and not ':' or '?' */
    /* Returns GO_ON or the exit status. May be NULL if all options set flags. */
    int (*take)(struct syntax *syntax, int option, char *value);
    const char *operand_name;
    bool takes_more; /* operands may follow the first */

    /* The results. */
    const char *operand;
    char **more;
    int more_count;
};

#define HELP_OPTION                                                                                \
    {                                                                                              \
        "help", no_argument, NULL, 'h'                                                             \
    }

/* Reads options and operands, in any order, and overwrites argv. Returns GO_ON or the exit status.
 */
int syntax_parse(struct syntax *syntax, int argc, char **argv);

/* Reads the operand of this name. Returns GO_ON or the exit status. */
int syntax_read_size(const char *name, const char *text, uint64_t *bytes);

int syntax_print_help(void);

#endif

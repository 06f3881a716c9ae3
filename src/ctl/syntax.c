/* What blkcachectl's commands share: reading their words, and the help. */
#include "config.h"

#include <errno.h>
#include <stdio.h>

#include "base/parse.h"
#include "base/program.h"
#include "ctl/commands.h"
#include "policy/replacer.h"
#include "trace/reader.h"

int syntax_print_help(void)
{
    printf("Usage: blkcachectl COMMAND [OPTION...] ARGUMENT...\n"
           "TARGET is a blkcache mountpoint or its file.\n"
           "\n"
           "  stats TARGET                 show what the cache holds and has done\n"
           "    --json                     as one JSON object\n"
           "    --prometheus               in Prometheus's text format\n"
           "    --interval SECONDS         a line of rates each period, until it is unmounted\n"
           "    --reset                    and start the counts again\n"
           "  flush TARGET                 put everything written so far on stable storage\n"
           "  drain TARGET                 and from the cache file on to the image\n"
           "  set TARGET OPTION=VALUE...   change cache_size, policy, k, write_mode,\n"
           "                               dirty_ratio, dirty_expire, readahead, spin or\n"
           "                               log_level; see blkcache --help\n"
           "  warm TARGET [OFFSET LENGTH]  load a range into the cache [the whole file]\n"
           "  pin TARGET [OFFSET LENGTH]   load it, and keep it in memory until it is unpinned;\n"
           "                               at most half of the cache [the whole file]\n"
           "  unpin TARGET [OFFSET LENGTH] let a range be evicted again [all that is pinned]\n"
           "  grow TARGET [SIZE]           enlarge the file, and an image that is a regular\n"
           "                               file [to the size that the image now has]\n"
           "  unmount TARGET               flush, drain, unmount, and wait for the daemon\n"
           "    --force                    even if the file is open or data cannot be written\n"
           "    --no-drain                 leave the changes in the cache file\n"
           "  inspect CACHE_FILE           show its image, size and changes\n"
           "    --json                     as one JSON object\n"
           "    --verify                   and check every page\n"
           "  replay TRACE                 print a trace's miss ratios; - is standard input\n"
           "    --cache-size SIZE[,SIZE...]\n"
           "                               the sizes to try [a range that suits the trace]\n"
           "    --policy NAME[,NAME...]    any of %s [all],\n"
           "                               and opt, the fewest misses possible\n"
           "    --k N                      K for lru-k [%d]\n"
           "    --format NAME              %s\n"
           "                               [recognised from the content]\n"
           "    --image FILE               do the I/O on this new scratch file\n"
           "    --json                     print all the counts, as a JSON list\n"
           "    --svg FILE                 also draw the miss-ratio curves\n"
           "\n"
           "  -h, --help                   print this help\n"
           "  -V, --version                print the version\n"
           "\n"
           "The manual is blkcachectl(1).\n",
           parse_choices_text(policy_names()).text, REPLACER_DEFAULT_K,
           parse_choices_text(trace_format_names()).text);
    return EXIT_SUCCESS;
}

static int take_operand(struct syntax *syntax, char *operand)
{
    if (syntax->operand == NULL) {
        syntax->operand = operand;
    } else if (syntax->takes_more) {
        syntax->more[syntax->more_count++] = operand;
    } else {
        return program_say(EXIT_USAGE, "unexpected argument \"%s\"; give one %s", operand,
                           syntax->operand_name);
    }
    return GO_ON;
}

int syntax_parse(struct syntax *syntax, int argc, char **argv)
{
    int status = GO_ON;

    syntax->more = argv + 1; /* over words that getopt has passed */
    for (int option; status == GO_ON &&
                     (option = getopt_long(argc, argv, "-:h", syntax->options, NULL)) != -1;) {
        if (option == 1) {
            status = take_operand(syntax, optarg);
        } else if (option == 'h') {
            status = syntax_print_help();
        } else if (option == '?' || option == ':') {
            status = program_bad_option(option, argv);
        } else if (option != 0) {
            status = syntax->take(syntax, option, optarg);
        }
    }
    while (status == GO_ON && optind < argc) {
        status = take_operand(syntax, argv[optind++]);
    }
    if (status == GO_ON && syntax->operand == NULL) {
        return program_say(EXIT_USAGE, "%s: %s is missing; see blkcachectl --help", argv[0],
                           syntax->operand_name);
    }
    return status;
}

int syntax_read_size(const char *name, const char *text, uint64_t *bytes)
{
    const int error = parse_size(text, bytes);

    if (error == -ERANGE) {
        return program_say(EXIT_USAGE, "%s %s is too large for any file", name, text);
    }
    return error == 0 ? GO_ON
                      : program_say(EXIT_USAGE,
                                    "%s \"%s\" is not a size; use a number with K, M, G or T, such "
                                    "as 1.5G",
                                    name, text);
}

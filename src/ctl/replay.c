/* blkcachectl replay. */
#include "config.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/parse.h"
#include "base/program.h"
#include "base/text.h"
#include "ctl/commands.h"
#include "ctl/json.h"
#include "replay/output.h"
#include "replay/plot.h"
#include "replay/simulation.h"

struct replay {
    struct syntax syntax;
    struct simulation simulation;
    const struct trace_format *format;
    const char *svg;
    bool json;
};

static int add_size(struct simulation *simulation, const char *text)
{
    uint64_t bytes = 0;
    const int error = parse_size(text, &bytes);

    if (error == -EINVAL) {
        return program_say(EXIT_USAGE, "--cache-size \"%s\" is not a size, such as 64M", text);
    }
    if (error != 0 || bytes < PAGE_BYTES || bytes / PAGE_BYTES > POOL_MAX_FRAMES) {
        return program_say(EXIT_USAGE, "--cache-size %s is out of range; use 4K to %s", text,
                           text_of_size(POOL_MAX_FRAMES * PAGE_BYTES).text);
    }
    if (simulation->size_count == MAX_SIZES) {
        return program_say(EXIT_USAGE, "--cache-size takes at most %d sizes", MAX_SIZES);
    }
    simulation->frames[simulation->size_count++] = (uint32_t)(bytes / PAGE_BYTES);
    return GO_ON;
}

static int add_policy(struct simulation *simulation, const char *name)
{
    const struct policy *const policy =
        strcmp(name, policy_opt.name) == 0 ? &policy_opt : policy_find(name);

    if (policy == NULL) {
        return program_say(EXIT_USAGE, "--policy \"%s\" is unknown; use %s, %s", name,
                           policy_opt.name, parse_choices_text(policy_names()).text);
    }
    if (simulation->policy_count == MAX_POLICIES) {
        return program_say(EXIT_USAGE, "--policy takes at most %d names", MAX_POLICIES);
    }
    simulation->policies[simulation->policy_count++] = policy;
    return GO_ON;
}

static int take(struct syntax *syntax, int option, char *value)
{
    struct replay *const replay = CONTAINER_OF(syntax, struct replay, syntax);
    struct simulation *const simulation = &replay->simulation;
    int status = GO_ON;
    uint64_t k = 0;

    switch (option) {
    case 's':
    case 'p':
        while (status == GO_ON && value != NULL) {
            status = (option == 's' ? add_size : add_policy)(simulation, strsep(&value, ","));
        }
        return status;
    case 'k':
        if (parse_integer(value, 10, &k) != 0 || k < 1 || k > REPLACER_MAX_K) {
            return program_say(EXIT_USAGE, "--k %s is not a number from 1 to %d", value,
                               REPLACER_MAX_K);
        }
        simulation->k = (uint32_t)k;
        return GO_ON;
    case 'f':
        return (replay->format = trace_format_find(value)) != NULL
                   ? GO_ON
                   : program_say(EXIT_USAGE, "--format \"%s\" is unknown; use %s", value,
                                 parse_choices_text(trace_format_names()).text);
    case 'i':
        simulation->image_path = value;
        return GO_ON;
    case 'g':
        replay->svg = value;
        return *value != '\0' && strcmp(value, "-") != 0
                   ? GO_ON
                   : program_say(EXIT_USAGE, "--svg needs the name of a file");
    default:
        replay->json = true;
        return GO_ON;
    }
}

static struct json_object *describe_run(const struct simulation *simulation, size_t size,
                                        size_t policy)
{
    const struct pool_stats *const result = &simulation->runs[size][policy].result;
    struct json_object *const object = json_object_new_object();

    json_add_text(object, "policy", simulation->policies[policy]->name);
    json_add_number(object, "cache_bytes", simulation->frames[size] * PAGE_BYTES);
    json_add_number(object, "frames", simulation->frames[size]);
    json_add_number(object, "accesses", result->hits + result->misses);
    json_add_number(object, "hits", result->hits);
    json_add_number(object, "misses", result->misses);
    json_add_number(object, "writebacks", result->writebacks);
    json_add_number(object, "dirty_at_end", result->dirty_pages);
    return object;
}

static int print_json(const struct simulation *simulation)
{
    struct json_object *const list = json_object_new_array();

    for (size_t size = 0; size < simulation->size_count; size++) {
        for (size_t policy = 0; policy < simulation->policy_count; policy++) {
            json_object_array_add(list, describe_run(simulation, size, policy));
        }
    }
    return json_print(list);
}

static int print_table(const struct simulation *simulation, uint64_t accesses)
{
    printf("Miss ratios over %" PRIu64 " access%s\n%-7s", accesses, accesses == 1 ? "" : "es",
           "cache");
    for (size_t policy = 0; policy < simulation->policy_count; policy++) {
        printf(" %9s", simulation->policies[policy]->name);
    }
    for (size_t size = 0; size < simulation->size_count; size++) {
        printf("\n%-7s", text_of_size(simulation->frames[size] * PAGE_BYTES).text);
        for (size_t policy = 0; policy < simulation->policy_count; policy++) {
            printf(" %9.4f", simulation_miss_ratio(simulation, size, policy));
        }
    }
    putchar('\n');
    return EXIT_SUCCESS;
}

static void print_note(void *context, enum bc_log_level level, const char *message)
{
    (void)level;
    progress_clear(context);
    program_say(0, "%s", message);
}

/* The numbers come first, so that a plot that cannot be saved does not waste a long run. */
static int report(const struct replay *replay, const struct source *source)
{
    const struct simulation *const simulation = &replay->simulation;
    const int status =
        replay->json ? print_json(simulation) : print_table(simulation, source->given);
    struct failure failure;

    if (replay->svg != NULL &&
        plot_save(simulation, trace_name(source->trace), replay->svg, &failure) != 0) {
        return program_say(EXIT_FAILURE, "%s", failure.text);
    }
    return status;
}

static int run(struct replay *replay)
{
    struct simulation *const simulation = &replay->simulation;
    const char *const trace = replay->syntax.operand;
    struct source source = {.progress = progress_start()};
    const struct logger notes = {BC_LOG_INFO, print_note, &source.progress};
    struct failure failure;
    const bool done = source_open(&source, trace, replay->format, &notes, &failure) == 0 &&
                      simulation_open(simulation, &failure) == 0 &&
                      (replay->svg == NULL ||
                       output_check(replay->svg, trace, simulation->image_path, &failure) == 0) &&
                      simulation_run(simulation, &source, &failure) == 0;

    progress_clear(&source.progress);
    const int status =
        done ? report(replay, &source) : program_say(EXIT_FAILURE, "%s", failure.text);
    simulation_close(simulation, done);
    source_close(&source);
    return status;
}

int command_replay(int argc, char **argv)
{
    static const struct option options[] = {
        {"cache-size", required_argument, NULL, 's'},
        {"policy", required_argument, NULL, 'p'},
        {"k", required_argument, NULL, 'k'},
        {"format", required_argument, NULL, 'f'},
        {"image", required_argument, NULL, 'i'},
        {"json", no_argument, NULL, 'j'},
        {"svg", required_argument, NULL, 'g'},
        HELP_OPTION,
        {0},
    };
    struct replay replay = {
        .syntax = {.options = options, .take = take, .operand_name = "TRACE"},
        .simulation.k = REPLACER_DEFAULT_K,
    };

    const int status = syntax_parse(&replay.syntax, argc, argv);
    if (status != GO_ON) {
        return status;
    }
    if (replay.simulation.policy_count == 0) {
        for (const char *const *name = policy_names(); *name != NULL; name++) {
            add_policy(&replay.simulation, *name);
        }
    }
    return run(&replay);
}

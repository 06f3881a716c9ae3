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
#include "ctl/simulation.h"

#define MAX_SIZES 64
#define MAX_POLICIES 16

struct replay {
    struct syntax syntax;
    uint32_t frames[MAX_SIZES];
    size_t size_count;
    const struct policy *policies[MAX_POLICIES];
    size_t policy_count;
    uint64_t k;
    const char *image;
    bool json;
};

static int add_size(struct replay *replay, const char *text)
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
    if (replay->size_count == MAX_SIZES) {
        return program_say(EXIT_USAGE, "--cache-size takes at most %d sizes", MAX_SIZES);
    }
    replay->frames[replay->size_count++] = (uint32_t)(bytes / PAGE_BYTES);
    return GO_ON;
}

static int add_policy(struct replay *replay, const char *name)
{
    const struct policy *const policy = policy_find(name);

    if (policy == NULL) {
        return program_say(EXIT_USAGE, "--policy \"%s\" is unknown; use %s", name,
                           parse_choices_text(policy_names()).text);
    }
    if (replay->policy_count == MAX_POLICIES) {
        return program_say(EXIT_USAGE, "--policy takes at most %d names", MAX_POLICIES);
    }
    replay->policies[replay->policy_count++] = policy;
    return GO_ON;
}

static int take(struct syntax *syntax, int option, char *value)
{
    struct replay *const replay = CONTAINER_OF(syntax, struct replay, syntax);
    int status = GO_ON;

    switch (option) {
    case 's':
    case 'p':
        while (status == GO_ON && value != NULL) {
            status = (option == 's' ? add_size : add_policy)(replay, strsep(&value, ","));
        }
        return status;
    case 'k':
        return parse_integer(value, 10, &replay->k) == 0 && replay->k - 1 < REPLACER_MAX_K
                   ? GO_ON
                   : program_say(EXIT_USAGE, "--k %s is not a number from 1 to %d", value,
                                 REPLACER_MAX_K);
    case 'f':
        return parse_choice(value, trace_format_names) >= 0
                   ? GO_ON
                   : program_say(EXIT_USAGE, "--format \"%s\" is unknown; use %s", value,
                                 parse_choices_text(trace_format_names).text);
    case 'i':
        replay->image = value;
        return GO_ON;
    default:
        replay->json = true;
        return GO_ON;
    }
}

static int print_json(const struct simulation *simulation)
{
    struct json_object *const list = json_object_new_array();

    for (size_t i = 0; i < simulation->run_count; i++) {
        const struct run *const run = &simulation->runs[i];
        struct json_object *const object = json_object_new_object();

        json_add_text(object, "policy", run->policy->name);
        json_add_number(object, "cache_bytes", run->frames * PAGE_BYTES);
        json_add_number(object, "frames", run->frames);
        json_add_number(object, "accesses", run->result.hits + run->result.misses);
        json_add_number(object, "hits", run->result.hits);
        json_add_number(object, "misses", run->result.misses);
        json_add_number(object, "writebacks", run->result.writebacks);
        json_add_number(object, "dirty_at_end", run->result.dirty_pages);
        json_object_array_add(list, object);
    }
    return json_print(list);
}

static int print_table(const struct simulation *simulation)
{
    printf("%-8s %-8s %10s %12s %12s %12s %12s\n", "cache", "policy", "miss ratio", "hits",
           "misses", "write-backs", "dirty at end");
    for (size_t i = 0; i < simulation->run_count; i++) {
        const struct run *const run = &simulation->runs[i];
        const struct pool_stats *const result = &run->result;

        printf("%-8s %-8s %10.4f %12" PRIu64 " %12" PRIu64 " %12" PRIu64 " %12" PRIu64 "\n",
               text_of_size(run->frames * PAGE_BYTES).text, run->policy->name,
               (double)result->misses / (double)(result->hits + result->misses), result->hits,
               result->misses, result->writebacks, result->dirty_pages);
    }
    return EXIT_SUCCESS;
}

static void print_note(void *context, enum bc_log_level level, const char *message)
{
    (void)context;
    (void)level;
    program_say(0, "%s", message);
}

static int run(const struct replay *replay)
{
    const struct logger notes = {BC_LOG_INFO, print_note, NULL};
    struct simulation simulation = {
        .run_count = replay->size_count * replay->policy_count,
        .k = (uint32_t)replay->k,
        .image = replay->image,
    };
    struct trace_reader *trace = NULL;
    struct failure failure;
    int status = EXIT_SUCCESS;

    if ((simulation.runs = calloc(MAX_SIZES * MAX_POLICIES, sizeof *simulation.runs)) == NULL) {
        return program_say(EXIT_FAILURE, "out of memory");
    }
    for (size_t i = 0; i < simulation.run_count; i++) {
        simulation.runs[i].frames = replay->frames[i / replay->policy_count];
        simulation.runs[i].policy = replay->policies[i % replay->policy_count];
    }
    if (trace_open(replay->syntax.operand, &notes, &trace, &failure) != 0 ||
        simulation_run(&simulation, trace, &failure) != 0) {
        status = program_say(EXIT_FAILURE, "%s", failure.text);
    } else {
        status = replay->json ? print_json(&simulation) : print_table(&simulation);
    }
    trace_close(trace);
    free(simulation.runs);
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
        HELP_OPTION,
        {0},
    };
    struct replay replay = {
        .syntax = {.options = options, .take = take, .operand_name = "TRACE"},
        .k = REPLACER_DEFAULT_K,
    };

    const int status = syntax_parse(&replay.syntax, argc, argv);
    if (status != GO_ON) {
        return status;
    }
    if (replay.size_count == 0) {
        replay.frames[replay.size_count++] = pool_default_config().frames;
    }
    if (replay.policy_count == 0) {
        for (const char *const *name = policy_names(); *name != NULL; name++) {
            add_policy(&replay, *name);
        }
    }
    return run(&replay);
}

#include "config.h"

#include "cachefile/support/simulator.h"

#include <errno.h>

#define MAX_DEPTH 2 /* of cuts within recoveries */

struct run {
    const struct plan *plan;
    struct machine *machine;
    struct random random; /* the workload's */
    struct outcome outcome;
    _Atomic bool failing;
    _Atomic uint32_t operations;

    /* The machine's lock guards these. */
    struct random cuts;
    uint32_t crash_in; /* this many I/Os; 0 for no crash */
    struct machine *successor;
};

/* A copy that is being recovered. The machines that it came from stand still meanwhile. */
struct recovery {
    struct run *run;
    uint32_t depth;
};

int simulator_rounds(void)
{
    const char *const text = getenv("BLKCACHE_ROUNDS");

    return text != NULL && *text != '\0' ? (int)strtol(text, NULL, 10) : 1;
}

#ifndef __has_feature
#define __has_feature(feature) 0 /* NOLINT(bugprone-reserved-identifier,cert-dcl*) */
#endif

uint32_t simulator_effort(uint32_t plain, uint32_t sanitized)
{
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__) ||                               \
    __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
    const bool is_sanitized = true;
#else
    const bool is_sanitized = false;
#endif
    return is_sanitized ? sanitized : plain;
}

static bool one_in(struct random *random, uint32_t count)
{
    return count != 0 && random_below(random, count) == 0;
}

/* While the superblock cannot be written, the drain goes on unrecorded. */
static bool may_outrun_superblock(const struct plan *plan)
{
    return plan->failing == CACHE && plan->fail_to > plan->fail_from;
}

static void check_image_alone(const struct plan *plan, const struct machine *machine,
                              const struct cachefile_info *info)
{
    const uint8_t *const image = machine->disks[IMAGE]->stable;
    const enum cachefile_mode mode = plan->retunes ? CACHEFILE_WRITEBACK : plan->mode;

    REQUIRE(mode != CACHEFILE_ORDERED || history_could_leave(&machine->history, image),
            "ordered: no power cut could have left this image");
    REQUIRE(
        (mode != CACHEFILE_WRITETHROUGH && !info->changes_unacknowledged && info->has_changes) ||
            history_is_current(&machine->history, image),
        "the image lacks a change, and nothing says so");
}

/* Mounts it, as its user would: there is no refusal without a cause. */
static int mount(const struct plan *plan, struct machine *machine)
{
    int error = machine_mount(machine);

    if (error == -EXDEV && may_outrun_superblock(plan) && (error = machine_open(machine)) == 0) {
        if ((error = cachefile_rebind(machine->file, &machine->failure)) == 0) {
            return machine_start(machine);
        }
        machine_stop(machine);
    }
    REQUIRE(error != -EXDEV && error != -EBADMSG && error != -ENODATA, "refused: %s",
            machine->failure.text);
    return error;
}

static void check_cut(struct run *run, const struct machine *machine, uint32_t depth);

static void during_recovery(struct machine *machine)
{
    const struct recovery *const recovery = machine->context;
    struct run *const run = recovery->run;

    if (one_in(&run->cuts, run->plan->cut_recovery_every * recovery->depth * recovery->depth)) {
        run->outcome.recovery_cuts++;
        check_cut(run, machine, recovery->depth);
    }
}

static void check_cut(struct run *run, const struct machine *machine, uint32_t depth)
{
    struct machine *const copy = machine_copy(machine);
    struct recovery recovery = {run, depth + 1};

    machine_cut_power(copy, &run->cuts);
    copy->verify = one_in(&run->cuts, 4);
    REQUIRE(machine_open(copy) == 0, "refused: %s", copy->failure.text);

    const struct cachefile_info info = machine_info(copy);
    REQUIRE(!info.damaged && info.bad_pages == 0, "a power cut looks like damage");
    check_image_alone(run->plan, copy, &info);
    run->outcome.torn += info.torn;
    machine_stop(copy);

    copy->verify = false;
    copy->context = &recovery;
    copy->during = depth < MAX_DEPTH ? during_recovery : NULL;
    REQUIRE(mount(run->plan, copy) == 0, "%s", copy->failure.text);
    machine_check_all(copy);
    REQUIRE(machine_stats(copy).errors == 0, "a page that was recovered fails its checksum");
    machine_destroy(copy);
}

void simulate_power_cut(struct machine *machine, struct random *random)
{
    const struct plan plan = {.mode = machine->tuning.mode};
    struct run run = {&plan, .cuts = {random_next(random)}};

    pthread_mutex_lock(&machine->observer.lock);
    check_cut(&run, machine, 0);
    pthread_mutex_unlock(&machine->observer.lock);
}

static void during_workload(struct machine *machine)
{
    struct run *const run = machine->context;

    if (one_in(&run->cuts, run->plan->cut_every)) {
        run->outcome.cuts++;
        check_cut(run, machine, 0);
    }
    if (run->crash_in > 0 && --run->crash_in == 0) {
        run->successor = machine_copy(machine);
        if (one_in(&run->cuts, 2)) {
            machine_cut_power(run->successor, &run->cuts);
        }
    }
}

static int fail_as_planned(struct machine *machine, enum side side, enum io_kind kind,
                           uint64_t offset)
{
    struct run *const run = machine->context;
    const uint32_t number = side == run->plan->failing && run->failing ? ++run->operations : 0;

    (void)kind;
    (void)offset;
    return number != 0 && number >= run->plan->fail_from && number <= run->plan->fail_to ? -EIO : 0;
}

static void set_failing(struct run *run, bool on)
{
    run->failing = on;
    if (run->plan->arm != NULL) {
        run->plan->arm(on);
    }
}

static void note(struct run *run, int error)
{
    REQUIRE(error == 0 || run->plan->fail_from != 0 || run->plan->arm != NULL,
            "with no fault: %s (%s)", strerror(-error), run->machine->failure.text);
    run->outcome.errors += error != 0;
}

static void start(struct run *run)
{
    struct machine *const machine = run->machine;

    machine->context = run;
    machine->before = fail_as_planned;
    machine->during = during_workload;

    const int error = mount(run->plan, machine);
    note(run, error);
    if (error != 0) {
        const bool was_failing = run->failing;

        set_failing(run, false);
        REQUIRE(mount(run->plan, machine) == 0, "%s", machine->failure.text);
        set_failing(run, was_failing);
    }
}

/* Plans a crash, or goes on from one that has happened. */
static void follow_crash(struct run *run)
{
    struct machine *const machine = run->machine;

    pthread_mutex_lock(&machine->observer.lock);
    struct machine *const successor = run->successor;
    if (successor == NULL && run->crash_in == 0) {
        run->crash_in = 1 + (uint32_t)random_below(&run->cuts, 120);
    }
    pthread_mutex_unlock(&machine->observer.lock);

    if (successor != NULL) {
        note(run, machine_await(machine));
        machine_destroy(machine);
        run->machine = successor;
        run->successor = NULL;
        start(run);
        note(run, machine_read_all(successor));
    }
}

static void check_seek(struct run *run, page_id first)
{
    struct machine *const machine = run->machine;
    int error = 0;

    note(run, machine_await(machine));

    const uint64_t hole = machine_seek(machine, IO_SEEK_HOLE, first * PAGE_BYTES, &error);
    const uint64_t data = error == 0 ? machine_seek(machine, IO_SEEK_DATA, hole, &error) : 0;
    note(run, error);
    pthread_mutex_lock(&machine->observer.lock);
    for (uint64_t offset = hole; offset < data && error == 0; offset += SECTOR_BYTES) {
        REQUIRE(
            history_allows(&machine->history, machine->history.count, offset / PAGE_BYTES, ZEROS),
            "a hole over the data of page %u", (unsigned)(offset / PAGE_BYTES));
    }
    pthread_mutex_unlock(&machine->observer.lock);
}

static void retune(struct run *run)
{
    struct machine *const machine = run->machine;
    const struct cachefile_tuning tuning = {
        run->plan->retunes ? random_below(&run->random, 3) : run->plan->mode,
        one_in(&run->random, 3), /* changes expire at once, or never */
    };
    const int error = cachefile_retune(machine->file, &tuning, &machine->failure);

    note(run, error);
    pthread_mutex_lock(&machine->observer.lock);
    machine->tuning = error == 0 ? tuning : machine->tuning;
    pthread_mutex_unlock(&machine->observer.lock);
}

/* Half of all requests go to the first quarter of the image, so that they meet. */
static void step(struct run *run, bool may_disturb)
{
    struct machine *const machine = run->machine;
    struct random *const random = &run->random;
    const uint32_t pages = machine->geometry.image_pages;
    const uint32_t first = (uint32_t)random_below(random, one_in(random, 2) ? pages / 4 : pages);
    const uint32_t count = min_u32(1 + random_below(random, run->plan->longest), pages - first);
    const uint64_t choice = random_below(random, may_disturb ? 100 : 86);

    if (choice < 30) {
        machine_submit(machine, IO_WRITE, first, count);
    } else if (choice < 40) {
        machine_submit(machine, one_in(random, 2) ? IO_ZERO : IO_DISCARD, first, count);
    } else if (choice < 66) {
        machine_submit(machine, IO_READ, first, count);
    } else if (choice < 79) {
        note(run, machine_await(machine));
        machine_sync(machine);
    } else if (choice < 82) {
        machine_sync(machine);
    } else if (choice < 86) {
        check_seek(run, first);
    } else if (choice < 90) {
        note(run, machine_drain(machine));
    } else if (choice < 93) {
        note(run, cachefile_warm(machine->file, first, count));
    } else if (choice < 98) {
        retune(run);
    } else {
        note(run, machine_await(machine));
        machine_stop(machine);
        start(run);
    }
}

void simulate_steps(struct machine *machine, struct random *random, uint32_t steps)
{
    const struct plan plan = {.longest = 3};
    struct run run = {&plan, machine, .random = {random_next(random)}};

    for (uint32_t i = 0; i < steps; i++) {
        step(&run, false);
    }
    note(&run, machine_await(machine));
}

static bool holds_every_third(page_id page)
{
    return page % 3 == 0;
}

struct outcome simulate(const struct plan *plan)
{
    struct run run = {
        plan,
        machine_create(plan->geometry, plan->mode),
        random_stream(2 * plan->stream),
        .cuts = random_stream(2 * plan->stream + 1 + ((uint64_t)plan->fail_from << 32)),
    };

    run.machine->holds = holds_every_third;
    if (plan->stream % 2 == 0) {
        disk_offer_descriptor(run.machine->disks[CACHE]);
    }
    set_failing(&run, true);
    start(&run);
    for (uint32_t i = 0; i < plan->steps; i++) {
        step(&run, true);
        if (plan->crashes) {
            follow_crash(&run);
        }
    }
    note(&run, machine_await(run.machine));
    set_failing(&run, false);

    /* What has been promised is there after a power cut, and also without one. */
    pthread_mutex_lock(&run.machine->observer.lock);
    check_cut(&run, run.machine, 0);
    pthread_mutex_unlock(&run.machine->observer.lock);
    REQUIRE(machine_drain(run.machine) == 0, "%s", run.machine->failure.text);
    REQUIRE(machine_do(run.machine, IO_WRITE, 0, 1) == 0, "a write fails after the faults");
    machine_check_all(run.machine);

    const uint64_t head = machine_info(run.machine).head;
    machine_destroy(run.machine);
    if (run.successor != NULL) {
        machine_destroy(run.successor);
    }
    run.outcome.laps = (uint32_t)(head / plan->geometry.segments / plan->geometry.segment_blocks);
    run.outcome.operations = run.operations;
    return run.outcome;
}

#include "mount/support/fixture.h"

#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <mntent.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    POLL_MICROSECONDS = 2000,
    MOST_THREADS = 64,
    MOST_MOUNTS = 256
};

static char scratch[PATH_MAX];

static void give_up(const char *what)
{
    perror(what);
    exit(EXIT_FAILURE);
}

static pid_t try_start(const char *const *arguments)
{
    pid_t process;

    errno = posix_spawnp(&process, arguments[0], NULL, NULL, (char *const *)arguments, environ);
    return errno == 0 ? process : -1;
}

pid_t process_start(const char *const *arguments)
{
    const pid_t process = try_start(arguments);

    ck_assert_msg(process != -1, "%s: %m", arguments[0]);
    return process;
}

int process_wait(pid_t process)
{
    int status = 0;

    assert_works(waitpid(process, &status, 0));
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

void process_kill(pid_t process)
{
    assert_works(kill(process, SIGKILL));
    ck_assert_int_eq(process_wait(process), 128 + SIGKILL);
}

void process_await_file(pid_t process, const char *path)
{
    while (access(path, F_OK) != 0) {
        ck_assert_msg(waitpid(process, NULL, WNOHANG) == 0, "the maker of %s has exited", path);
        usleep(POLL_MICROSECONDS);
    }
}

pid_t mount_start(const char *format, ...)
{
    char options[256] = "log_level=warn,";
    const size_t used = strlen(options);
    va_list values;

    va_start(values, format);
    const int added = vsnprintf(options + used, sizeof options - used, format, values);
    va_end(values);
    if (added == 0) {
        options[used - 1] = '\0';
    }

    const pid_t daemon =
        process_start((const char *[]){"blkcache", "-f", "-o", options, IMAGE, "mnt", NULL});
    process_await_file(daemon, DISK);
    return daemon;
}

void mount_stop(pid_t daemon)
{
    ck_assert_int_eq(
        process_wait(process_start((const char *[]){"fusermount3", "-u", "mnt", NULL})), 0);
    ck_assert_int_eq(process_wait(daemon), 0);
}

struct thread {
    pthread_t id;
    void (*body)(size_t index);
    size_t index;
};

static void *thread_main(void *argument)
{
    const struct thread *const thread = argument;

    thread->body(thread->index);
    return NULL;
}

void run_threads(size_t count, void (*body)(size_t index))
{
    struct thread threads[MOST_THREADS];

    ck_assert_uint_le(count, MOST_THREADS);
    for (size_t i = 0; i < count; i++) {
        threads[i] = (struct thread){.body = body, .index = i};
        ck_assert_int_eq(pthread_create(&threads[i].id, NULL, thread_main, &threads[i]), 0);
    }
    for (size_t i = 0; i < count; i++) {
        ck_assert_int_eq(pthread_join(threads[i].id, NULL), 0);
    }
}

static void detach(const char *mountpoint)
{
    if (umount2(mountpoint, MNT_DETACH) != 0) {
        const pid_t helper = try_start((const char *[]){"fusermount3", "-uz", mountpoint, NULL});

        if (helper != -1) {
            waitpid(helper, NULL, 0);
        }
    }
}

static void detach_all(bool (*matches)(const struct mntent *mount))
{
    FILE *const table = setmntent("/proc/self/mounts", "r");
    char *found[MOST_MOUNTS];
    size_t count = 0;

    if (table == NULL) {
        give_up("/proc/self/mounts");
    }
    for (const struct mntent *mount; count < MOST_MOUNTS && (mount = getmntent(table)) != NULL;) {
        if (matches(mount) && (found[count] = strdup(mount->mnt_dir)) != NULL) {
            count++;
        }
    }
    endmntent(table);
    while (count > 0) {
        detach(found[--count]);
        free(found[count]);
    }
}

static bool is_in_scratch(const struct mntent *mount)
{
    return strncmp(mount->mnt_dir, scratch, strlen(scratch)) == 0;
}

static bool is_blkcache(const struct mntent *mount)
{
    return strcmp(mount->mnt_type, "fuse.blkcache") == 0;
}

/* See enter_private_mounts in runner.sh. Without root there is no need, and this does nothing. */
static void enter_private_mounts(void)
{
    if (unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0) {
        detach_all(is_blkcache);
    }
}

static void create_scratch(void)
{
    const char *const parent = getenv("TMPDIR");
    char pattern[PATH_MAX];

    snprintf(pattern, sizeof pattern, "%s/blkcache-test.XXXXXX",
             parent != NULL && *parent != '\0' ? parent : "/tmp");
    if (mkdtemp(pattern) == NULL || realpath(pattern, scratch) == NULL) {
        give_up(pattern);
    }
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status;
    (void)type;
    (void)walk;
    remove(path);
    return 0;
}

/* Check has killed each test's process group by now, and so the daemons. */
static void remove_scratch(void)
{
    detach_all(is_in_scratch);
    nftw(scratch, remove_entry, 16, FTW_DEPTH | FTW_MOUNT | FTW_PHYS);
}

static void enter_new_folder(void)
{
    char folder[] = "XXXXXX";

    assert_works(chdir(scratch));
    ck_assert_ptr_nonnull(mkdtemp(folder));
    assert_works(chdir(folder));
    assert_works(mkdir("mnt", 0755));
}

static void extend_variable(const char *name, const char *before, const char *after)
{
    const char *const old = getenv(name);
    char *value;

    if (asprintf(&value, "%s:%s:%s", before, old != NULL ? old : "", after) == -1 ||
        setenv(name, value, 1) != 0) {
        give_up(name);
    }
    free(value);
}

bool kernel_maps_direct_files(void)
{
    struct utsname system;

    return uname(&system) == 0 && strverscmp(system.release, "6.6") >= 0;
}

TCase *fixture_begin(const char *name)
{
    const char *const build = getenv("BLKCACHE_BUILD");
    char programs[PATH_MAX];

    if (access("/dev/fuse", R_OK | W_OK) != 0) {
        harness_skip("/dev/fuse is missing or not accessible");
    }
    if (build == NULL || realpath(build, programs) == NULL) {
        give_up("BLKCACHE_BUILD must name the build folder");
    }
    extend_variable("PATH", programs, "/usr/sbin");
    extend_variable("ASAN_OPTIONS", "", "halt_on_error=1");
    extend_variable("UBSAN_OPTIONS", "", "halt_on_error=1");
    extend_variable("TSAN_OPTIONS", "", "halt_on_error=1");
    enter_private_mounts();

    TCase *const tests = harness_begin(name);
    tcase_add_unchecked_fixture(tests, create_scratch, remove_scratch);
    tcase_add_checked_fixture(tests, enter_new_folder, NULL);
    return tests;
}

void fixture_require(const char *tool)
{
    const pid_t process = try_start((const char *[]){tool, "--version", NULL});

    if (process == -1) {
        char reason[NAME_MAX];

        snprintf(reason, sizeof reason, "%s is missing", tool);
        harness_skip(reason);
    }
    waitpid(process, NULL, 0);
}

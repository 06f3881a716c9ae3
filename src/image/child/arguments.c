#include "config.h"

#include "image/child/arguments.h"

#include <string.h>

/* The options that take a value, short and long. Each long one has a blank on either side. */
static const struct {
    const char *program;
    const char *letters;
    const char *names;
} grammars[] = {
    [SERVER_OTHER] = {"", "", ""},
    [SERVER_NBDKIT] = {"nbdkit", "DegiPptUu",
                       " debug export-name exportname filter group ip-addr ipaddr log "
                       "mask-handshake pid-file pidfile port run selinux-label threads timeout tls "
                       "tls-certificates tls-psk unix user "},
    [SERVER_QEMU] = {"qemu-nbd", "BbcDefklopTx",
                     " aio bind bitmap cache connect description detect-zeroes discard export-name "
                     "format handshake-limit load-snapshot object offset pid-file port "
                     "selinux-label shared socket tls-authz tls-creds tls-hostname trace "},
};

/* The list has a blank on either side of each word. */
static bool is_listed(const char *list, const char *word, size_t length)
{
    const char *found = list;

    while (length > 0 && (found = memmem(found, strlen(found), word, length)) != NULL) {
        if (found > list && found[-1] == ' ' && found[length] == ' ') {
            return true;
        }
        found++;
    }
    return false;
}

static bool is_one_of(const char *list, const char *word)
{
    return is_listed(list, word, strlen(word));
}

/* Returns how many of the words belong to the option that they start with. */
static size_t read_option(struct arguments *found, const char *const *words, bool *describes_image)
{
    const char *const word = words[0];

    if (word[1] != '-') {
        const size_t flags = strcspn(word, grammars[found->server].letters);

        found->scratch |= found->server == SERVER_QEMU && memchr(word, 's', flags) != NULL;
        return flags + 1 == strlen(word) && words[1] != NULL ? 2 : 1;
    }
    const bool is_apart = is_one_of(grammars[found->server].names, word + 2) && words[1] != NULL;

    *describes_image |= strcmp(word, "--image-opts") == 0;
    found->scratch |= is_one_of(" --snapshot --filter=cow ", word) ||
                      (is_apart && strcmp(word, "--filter") == 0 && strcmp(words[1], "cow") == 0);
    return is_apart ? 2 : 1;
}

/* What follows KEY=, or all of a word that has none. */
static const char *value_of(const char *word)
{
    const size_t length = strcspn(word, "=/");

    return word[length] == '=' ? word + length + 1 : word;
}

static void read_nbdkit(struct arguments *found, const char *const *command, size_t index)
{
    const char *const word = command[index];

    if (found->plugin == 0) {
        found->plugin = index;
        found->scratch |= is_one_of(" memory null tmpdisk ", word);
        found->remote = is_one_of(" curl gcs S3 ssh ", word);
        found->relative |= word[0] != '/' && strchr(word, '/') != NULL;
        return;
    }
    found->relative |= value_of(word)[0] != '/';
    if (strcmp(command[found->plugin], "file") == 0 &&
        (value_of(word) == word || strncmp(word, "file=", strlen("file=")) == 0)) {
        found->file = index;
        found->path = value_of(word);
    }
}

static void read_qemu(struct arguments *found, const char *word, size_t index)
{
    const size_t length = strcspn(word, ":/");

    if (word[length] == ':') {
        found->remote = is_listed(" gluster http https iscsi nfs rbd ssh ", word, length);
    } else {
        found->file = index;
        found->path = word;
    }
    found->relative |= word[0] != '/';
}

struct arguments arguments_read(const char *const *command)
{
    struct arguments found = {0};
    bool describes_image = false;
    bool has_options = true;

    for (enum server server = SERVER_NBDKIT; server <= SERVER_QEMU; server++) {
        if (strcmp(basename(command[0]), grammars[server].program) == 0) {
            found.server = server;
        }
    }
    for (size_t i = 1; command[i] != NULL; i++) {
        if (found.server == SERVER_OTHER) {
            found.relative |= value_of(command[i])[0] != '/';
        } else if (has_options && strcmp(command[i], "--") == 0) {
            has_options = false;
        } else if (has_options && command[i][0] == '-') {
            i += read_option(&found, &command[i], &describes_image) - 1;
        } else if (found.server == SERVER_NBDKIT) {
            read_nbdkit(&found, command, i);
        } else {
            read_qemu(&found, command[i], i);
        }
    }
    if (describes_image || found.scratch) {
        found.file = 0;
        found.path = NULL;
    }
    return found;
}

bool arguments_name_wrapper(const char *const *command)
{
    return is_one_of(" doas flock pkexec run0 runuser strace su sudo time timeout ",
                     basename(command[0]));
}

#include "config.h"

#include "image/mark.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <sys/xattr.h>
#include <unistd.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/replace.h"

#define ATTRIBUTE "user.blkcache.mark"
#define MAGIC "BLKCMARK"
#define VERSION_WRITTEN 1
#define FLAG_CHANGES 1U

/* The forgotten ids, the path and a checksum follow it. */
struct header {
    char magic[8];
    uint32_t version;
    uint32_t flags;
    struct mark_id id;
    uint64_t generation;
    uint64_t drained;
    uint64_t head;
    uint32_t forgotten_count;
    uint32_t path_bytes;
};
_Static_assert(sizeof(struct header) == 64, "the header has no padding");

struct encoded {
    size_t length;
    uint8_t bytes[4096]; /* room for a later version's too */
};

static void append(struct encoded *encoded, const void *bytes, size_t length)
{
    memcpy(encoded->bytes + encoded->length, bytes, length);
    encoded->length += length;
}

static void encode(const struct mark *mark, struct encoded *encoded)
{
    struct header header = {
        .version = htole32(VERSION_WRITTEN),
        .flags = htole32(mark->changes ? FLAG_CHANGES : 0),
        .id = mark->id,
        .generation = htole64(mark->generation),
        .drained = htole64(mark->drained),
        .head = htole64(mark->head),
        .forgotten_count = htole32(mark->forgotten_count),
        .path_bytes = htole32((uint32_t)strlen(mark->path)),
    };

    memcpy(header.magic, MAGIC, sizeof header.magic);
    encoded->length = 0;
    append(encoded, &header, sizeof header);
    append(encoded, mark->forgotten, mark->forgotten_count * sizeof *mark->forgotten);
    append(encoded, mark->path, strlen(mark->path));

    const uint64_t checksum = htole64(XXH3_64bits(encoded->bytes, encoded->length));
    append(encoded, &checksum, sizeof checksum);
}

static int decode(const struct encoded *encoded, struct mark *mark)
{
    struct header header;
    uint64_t checksum = 0;

    if (encoded->length < sizeof header + sizeof checksum) {
        return -EBADMSG;
    }
    const size_t covered = encoded->length - sizeof checksum;

    memcpy(&header, encoded->bytes, sizeof header);
    memcpy(&checksum, encoded->bytes + covered, sizeof checksum);
    if (memcmp(header.magic, MAGIC, sizeof header.magic) != 0 ||
        le64toh(checksum) != XXH3_64bits(encoded->bytes, covered)) {
        return -EBADMSG;
    }
    if (le32toh(header.version) != VERSION_WRITTEN ||
        (le32toh(header.flags) & ~FLAG_CHANGES) != 0) {
        return -EPROTONOSUPPORT;
    }
    const uint32_t count = le32toh(header.forgotten_count);
    const uint32_t path_bytes = le32toh(header.path_bytes);
    const size_t path_offset = sizeof header + count * sizeof *mark->forgotten;

    if (count > MARK_MAX_FORGOTTEN || path_bytes >= sizeof mark->path ||
        path_offset + path_bytes != covered) {
        return -EBADMSG;
    }
    *mark = (struct mark){
        .changes = header.flags != 0,
        .id = header.id,
        .generation = le64toh(header.generation),
        .drained = le64toh(header.drained),
        .head = le64toh(header.head),
        .forgotten_count = count,
    };
    memcpy(mark->forgotten, encoded->bytes + sizeof header, count * sizeof *mark->forgotten);
    memcpy(mark->path, encoded->bytes + path_offset, path_bytes);
    return 0;
}

static bool is_absolute(const char *path)
{
    return path != NULL && path[0] == '/';
}

static void find_state_file(struct mark_place *place, struct identity identity)
{
    const char *base = secure_getenv("XDG_STATE_HOME");
    const char *below = "";
    struct passwd entry;
    struct passwd *found = NULL;
    char strings[4096];

    if (!is_absolute(base) && geteuid() == 0) {
        base = "/var/lib";
    } else if (!is_absolute(base)) {
        below = "/.local/state";
        if (!is_absolute(base = secure_getenv("HOME")) &&
            getpwuid_r(geteuid(), &entry, strings, sizeof strings, &found) == 0 && found != NULL) {
            base = found->pw_dir;
        }
    }
    const uint64_t key = XXH3_64bits(identity.text, strlen(identity.text));

    if (!is_absolute(base) ||
        snprintf(place->state_file, PATH_MAX, "%s%s/blkcache/%016" PRIx64 ".mark", base, below,
                 key) >= PATH_MAX) {
        place->state_file[0] = '\0';
    }
}

static bool is_regular(const struct image *image, struct stat *status)
{
    return image->descriptor >= 0 && fstat(image->descriptor, status) == 0 &&
           S_ISREG(status->st_mode);
}

static int read_attribute(const struct mark_place *place, struct encoded *encoded)
{
    struct stat status;

    if (!is_regular(place->image, &status)) {
        return -ENODATA;
    }
    const ssize_t length =
        fgetxattr(place->image->descriptor, ATTRIBUTE, encoded->bytes, sizeof encoded->bytes);

    if (length < 0) {
        return errno == EOPNOTSUPP || errno == ENOSYS || errno == EACCES || errno == EPERM
                   ? -ENODATA
               : errno == ERANGE ? -EBADMSG
                                 : -errno;
    }
    encoded->length = (size_t)length;
    return 0;
}

static int read_state_file(const struct mark_place *place, struct encoded *encoded)
{
    struct stat status;

    /* A folder that this user cannot enter holds no mark of theirs. */
    if (stat(place->state_file, &status) != 0) {
        return errno == ENOENT || errno == ENOTDIR || errno == EACCES ? -ENODATA : -errno;
    }
    const int file = open(place->state_file, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    const ssize_t length = file >= 0 ? read(file, encoded->bytes, sizeof encoded->bytes) : -1;
    const int error = length >= 0 ? 0 : -errno;

    if (file >= 0) {
        close(file);
    }
    encoded->length = (size_t)length;
    return error;
}

static const char *home_name(const struct mark_place *place)
{
    return place->home == MARK_IN_ATTRIBUTE ? "the attribute " ATTRIBUTE : place->state_file;
}

int mark_open(struct mark_place *place, struct image *image, const char *name, struct mark *mark,
              struct failure *failure)
{
    struct encoded encoded;
    /* A file has one mark, in whatever format it is read. */
    struct image *const holder = image->container != NULL ? image->container : image;

    *place = (struct mark_place){holder, name, image_identity(image), MARK_IN_ATTRIBUTE, -1, ""};
    *mark = (struct mark){0};
    find_state_file(place, image_identity(holder));

    int error = read_attribute(place, &encoded);
    if (error == -ENODATA) {
        error = read_state_file(place, &encoded);
        place->home = error == -ENODATA ? MARK_NOWHERE : MARK_IN_STATE_FILE;
    }
    if (error == 0) {
        error = decode(&encoded, mark);
    }
    if (error == 0 || error == -ENODATA) {
        return error;
    }
    return FAIL(failure, error,
                "%s: may lack changes that are in a cache file, and its mark in %s cannot be "
                "read: %s",
                name, home_name(place),
                error == -EBADMSG           ? "it is damaged"
                : error == -EPROTONOSUPPORT ? "a later release wrote it"
                                            : strerror(-error));
}

void mark_close(struct mark_place *place)
{
    if (place->descriptor >= 0) {
        close(place->descriptor);
    }
    place->descriptor = -1;
}

/* A write error is reported once on each open file, so a sync on the image's own could hide it. */
static int reopen_image(struct mark_place *place)
{
    struct stat status;
    char link[32];

    if (!is_regular(place->image, &status)) {
        return -EOPNOTSUPP;
    }
    snprintf(link, sizeof link, "/proc/self/fd/%d", place->image->descriptor);
    return (place->descriptor = open(link, O_RDONLY | O_CLOEXEC | O_NONBLOCK)) >= 0 ? 0 : -errno;
}

static int set_attribute(struct mark_place *place, const struct encoded *encoded)
{
    const int error = place->descriptor >= 0 ? 0 : reopen_image(place);

    if (error != 0) {
        return error;
    }
    if (fsetxattr(place->descriptor, ATTRIBUTE, encoded->bytes, encoded->length, 0) != 0) {
        return -errno;
    }
    place->home = MARK_IN_ATTRIBUTE;
    return fsync(place->descriptor) == 0 ? 0 : -errno;
}

static int make_folders_for(const char *path)
{
    char folder[PATH_MAX];

    for (const char *end = strchr(path + 1, '/'); end != NULL; end = strchr(end + 1, '/')) {
        snprintf(folder, sizeof folder, "%.*s", (int)(end - path), path);
        if (access(folder, F_OK) != 0 &&
            (mkdir(folder, 0700) == 0 ? !replace_sync_name(folder) : errno != EEXIST)) {
            return -errno;
        }
    }
    return 0;
}

static int write_state_file(struct mark_place *place, const struct encoded *encoded)
{
    struct place_of_file file;
    const int error = place->home == MARK_NOWHERE ? make_folders_for(place->state_file) : 0;

    if (error != 0) {
        return error;
    }
    replace_find_place(place->state_file, &file);
    if (!replace_file(&file, encoded->bytes, encoded->length, 0600)) {
        return -errno;
    }
    place->home = MARK_IN_STATE_FILE;
    return replace_sync_name(file.file) ? 0 : -errno;
}

int mark_write(struct mark_place *place, const struct mark *mark, struct failure *failure)
{
    struct encoded encoded;

    encode(mark, &encoded);

    int error = place->home != MARK_IN_STATE_FILE ? set_attribute(place, &encoded) : 0;
    if (place->home != MARK_IN_ATTRIBUTE) {
        if (place->state_file[0] == '\0') {
            return FAIL(failure, -ENOENT, "%s: there is no folder for its mark; set XDG_STATE_HOME",
                        place->name);
        }
        error = write_state_file(place, &encoded);
    }
    return error == 0
               ? 0
               : FAIL(failure, error, "%s: cannot write its mark to %s: %s%s", place->name,
                      home_name(place), strerror(-error),
                      place->home == MARK_NOWHERE ? "; XDG_STATE_HOME names another folder" : "");
}

void mark_remove(struct mark_place *place)
{
    if (place->home == MARK_IN_ATTRIBUTE) {
        fremovexattr(place->descriptor, ATTRIBUTE);
    } else if (place->home == MARK_IN_STATE_FILE) {
        unlink(place->state_file);
    }
    place->home = MARK_NOWHERE;
}

uint64_t mark_new_generation(void)
{
    uint64_t random = 0;

    /* Early in a boot there may be no random numbers yet. It need only differ from earlier ones. */
    if (getrandom(&random, sizeof random, GRND_NONBLOCK) != sizeof random) {
        random = mix_u64(monotonic_read(CLOCK_REALTIME)) ^ monotonic_now();
    }
    return random | 1;
}

bool mark_id_equals(const struct mark_id *a, const struct mark_id *b)
{
    return memcmp(a->bytes, b->bytes, sizeof a->bytes) == 0;
}

bool mark_has_forgotten(const struct mark *mark, const struct mark_id *id)
{
    for (uint32_t i = 0; i < mark->forgotten_count; i++) {
        if (mark_id_equals(&mark->forgotten[i], id)) {
            return true;
        }
    }
    return false;
}

void mark_forget(struct mark *mark)
{
    if (mark->changes) {
        mark->forgotten_count = min_u32(mark->forgotten_count + 1, MARK_MAX_FORGOTTEN);
        memmove(mark->forgotten + 1, mark->forgotten,
                (mark->forgotten_count - 1) * sizeof *mark->forgotten);
        mark->forgotten[0] = mark->id;
    }
    mark->changes = false;
    mark->generation = mark_new_generation();
}

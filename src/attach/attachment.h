/*
 * An image's tie to its cache file, from before a mount until after it: deciding whether the two
 * belong together, keeping the image's mark true, and draining. A mount without a cache file has
 * one too, which only heeds the mark.
 *
 * The calls between attachment_start and attachment_finish are thread-safe.
 */
#ifndef ATTACH_ATTACHMENT_H
#define ATTACH_ATTACHMENT_H

#include "cachefile/types.h"
#include "image/image.h"
#include "store/store.h"

#define ATTACHMENT_MIN_BYTES (64 * MIB)

/* All that it points to must outlive the attachment. */
struct attachment_config {
    struct image *image;
    const char *image_name; /* its absolute path, or its URI without secrets */
    const char *path;       /* of the cache file, or NULL */
    uint64_t bytes;         /* or 0 */
    const char *recover;    /* or NULL */
    bool drain_on_unmount;
    struct cachefile_tuning tuning;
    enum io_engine engine;
    uint32_t depth;
    const struct logger *logger;
};

struct attachment;

/*
 * Locks and recovers the cache file, and compares it with the image, whose store it reads. It
 * changes nothing, except to create a missing cache file. Whatever the result, the store is to be
 * destroyed before the attachment.
 */
int attachment_open(const struct attachment_config *config, struct store *image,
                    struct attachment **opened, struct failure *failure);

/* Acts on that, and marks the image. *store is the image's, and becomes the one to use. */
int attachment_start(struct attachment *attachment, struct store **store, struct failure *failure);

/* The cache file's absolute path, or NULL without one. */
const char *attachment_path(const struct attachment *attachment);

/* All zeros without a cache file. */
void attachment_read_stats(struct attachment *attachment, struct cachefile_stats *stats);

/* A switch to writethrough drains first. A failure changes nothing. */
int attachment_retune(struct attachment *attachment, const struct cachefile_tuning *tuning,
                      struct failure *failure);

/* After the image has grown, which has moved its stamp. */
void attachment_note_growth(struct attachment *attachment);

/*
 * As in cachefile.h. The reason for a failed drain also says where that leaves the changes. Without
 * a cache file, warming does nothing, and a drain is image_settle, whose reason is empty.
 */
int attachment_warm(struct attachment *attachment, page_id first, uint64_t count);
struct cachefile_drain attachment_begin_drain(struct attachment *attachment);
int attachment_await_drain(struct attachment *attachment, const struct cachefile_drain *drain,
                           uint64_t until, struct failure *failure);

/*
 * Drains for as long as the image makes progress, and shows how far it is. A server's timeout
 * counts from the monotonic time since at the earliest. A failing image is tried for another
 * retry_time.
 */
int attachment_drain(struct attachment *attachment, uint64_t since, uint64_t retry_time,
                     struct failure *failure);

/* True if an unmount has to drain. With no_drain, one that the user has asked not to. */
bool attachment_must_drain(const struct attachment *attachment, bool no_drain);

/* What the image lacks. */
struct leftover {
    bool any;
    bool doomed; /* the cache file has been deleted */
    uint64_t bytes;
};

struct leftover attachment_leftover(struct attachment *attachment);

/* After the last write: if all was synced and the image lacks nothing, its mark says so. */
void attachment_finish(struct attachment *attachment, bool synced);

/* Tells whoever wants the cache file next that it is worth waiting for. */
void attachment_announce_close(struct attachment *attachment);

/* With undo, removes a cache file and a mark that it has created. Accepts NULL. */
void attachment_destroy(struct attachment *attachment, bool undo);

#endif

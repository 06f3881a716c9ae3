/*
 * The cache file: a persistent log of changed and clean pages on a local device, as a store over
 * the image's store. blkcache-cache-file(5) has the format, and docs/cache-file.md the design.
 *
 * It is opened or created, examined, perhaps emptied, rebound or salvaged, and then started. Which
 * image it may be started on is the caller's decision. One thread makes the calls up to
 * cachefile_start; those after it are thread-safe. Every failure's text begins with the file's
 * name.
 */
#ifndef CACHEFILE_CACHEFILE_H
#define CACHEFILE_CACHEFILE_H

#include "base/log.h"
#include "cachefile/types.h"
#include "sched/scheduler.h"

struct cachefile;

/* True if the path is a regular file that begins like a cache file. */
bool cachefile_is_at(const char *path);

/*
 * Reads the log, and writes nothing. The device may be read-only, and must outlive the cache file.
 * Damaged changes are no failure here; cachefile_describe tells of them.
 *
 * -ENODATA          it is not a cache file
 * -EBADMSG          both superblocks are damaged
 * -EPROTONOSUPPORT  a later release wrote it
 */
int cachefile_open(struct image *device, const struct cachefile_options *options,
                   struct cachefile **opened, struct failure *failure);

/* Makes the device's first bytes an empty cache file with a new id. It writes two blocks. */
int cachefile_create(struct image *device, uint64_t bytes, const struct cachefile_options *options,
                     struct cachefile **created, struct failure *failure);

/* For one that has not been started. Accepts NULL. */
void cachefile_close(struct cachefile *file);

/* At any time. */
void cachefile_describe(struct cachefile *file, struct cachefile_info *info);

/*
 * Compares the image with its recorded size and witnesses. A larger one can be the same. It only
 * reads the image, and fails if the server is away for the store's timeout. The store must then be
 * destroyed before the cache file is closed, as after any failure of cachefile_start.
 */
int cachefile_check_image(struct cachefile *file, struct store *image, bool *same,
                          struct failure *failure);

/*
 * True if it holds a change to a last page that is not whole. An image that has grown must then be
 * started at its recorded size, and grown with store_grow, which drains that change.
 */
bool cachefile_holds_growth_back(struct cachefile *file);

/*
 * Drops all pages, changes too, the binding and the witnesses, and takes this size. The id stays,
 * and positions do not go back. Grow the device before this, or shrink it afterwards.
 */
int cachefile_empty(struct cachefile *file, uint64_t bytes, struct failure *failure);

/* Keeps the changes, and drops what it knows of the image: clean pages and witnesses. */
int cachefile_rebind(struct cachefile *file, struct failure *failure);

/*
 * Reports what salvaging would give up, in order and merged. False if more is lost than that,
 * because the damage hides which pages some changes were for.
 */
bool cachefile_list_lost(struct cachefile *file,
                         void (*report)(void *context, uint64_t offset, uint64_t length),
                         void *context);

/* Keeps the changes before the damage, and gives up the rest. It can be cut off and repeated. */
int cachefile_salvage(struct cachefile *file, struct failure *failure);

/* Stores the binding stably; a damaged file, when it is salvaged. At any time, from any thread. */
int cachefile_bind(struct cachefile *file, const struct cachefile_binding *binding,
                   struct failure *failure);

/*
 * Takes witnesses if there are none, and begins to work. Over a read-only image it still caches
 * what is read, and never drains. It refuses a damaged file. With changes in it, start in another
 * mode than CACHEFILE_WRITETHROUGH, and then switch.
 *
 * On success the new store owns the cache file and the image's store: store_destroy ends all three,
 * without draining. On failure the caller destroys the image's store, and then closes the file.
 */
int cachefile_start(struct cachefile *file, struct store *image,
                    const struct cachefile_config *config, struct store **started,
                    struct failure *failure);

/*
 * Switching to CACHEFILE_WRITETHROUGH drains first; the caller flushes the pool before. After a
 * failure the tuning is as before. One call at a time.
 */
int cachefile_retune(struct cachefile *file, const struct cachefile_tuning *tuning,
                     struct failure *failure);

/* Starts draining every change that has ended. */
struct cachefile_drain cachefile_begin_drain(struct cachefile *file);

/*
 * Returns 0 once the image has those changes on stable storage, and the cache file has recorded it.
 *
 * -EINPROGRESS  the monotonic time until has come, which may be NEVER; call again
 * -ETIMEDOUT    the server has made no progress for the store's timeout
 * -EROFS        there are changes, and the image is read-only
 * -EBADMSG      a changed page is damaged; the next mount can salvage
 *
 * Any other error is that of an attempt that failed since the drain began. Draining goes on.
 */
int cachefile_await_drain(struct cachefile *file, const struct cachefile_drain *drain,
                          uint64_t until, struct failure *failure);

/*
 * Returns once the pages are in the cache file. It bypasses the pool, and keeps up to 12 MiB in
 * flight, so ask for much at a time. More than capacity_pages push out the first ones. -ENOSPC if
 * changes that cannot be drained leave no room; -ETIMEDOUT as above.
 */
int cachefile_warm(struct cachefile *file, page_id first, uint64_t count);

void cachefile_read_stats(struct cachefile *file, struct cachefile_stats *stats);

#endif

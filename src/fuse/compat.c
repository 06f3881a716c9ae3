#include "config.h"

#include <errno.h>
#include <sys/uio.h>
#include <unistd.h>

#include "fuse/internal.h"

/*
 * With atomic O_TRUNC the kernel would take the size to be 0, whatever we say. Automatic
 * invalidation would ask for attributes before reads. Splicing needs libfuse's own receiving, and
 * set-user-id bits are nothing that this file can have.
 */
#define UNWANTED(X)                                                                                \
    X(FUSE_CAP_ATOMIC_O_TRUNC)                                                                     \
    X(FUSE_CAP_AUTO_INVAL_DATA) X(FUSE_CAP_SPLICE_READ) X(FUSE_CAP_HANDLE_KILLPRIV)

static _Atomic unsigned kernel_minor;

bool compat_discards_overtaken_attributes(void)
{
    return kernel_minor >= 32; /* Linux 5.10 */
}

#if HAVE_DECL_FUSE_SET_FEATURE_FLAG

int compat_prepare(struct fuse_session *session)
{
    (void)session;
    return 0;
}

void compat_see_init(const uint8_t *request, size_t length)
{
    (void)request;
    (void)length;
}

void compat_negotiate(struct fuse_conn_info *connection)
{
    kernel_minor = connection->proto_minor;
#define X(flag) fuse_unset_feature_flag(connection, flag);
    UNWANTED(X)
#undef X
#ifdef FUSE_CAP_OVER_IO_URING
    fuse_unset_feature_flag(connection, FUSE_CAP_OVER_IO_URING);
#endif
    fuse_set_feature_flag(connection, FUSE_CAP_DIRECT_IO_ALLOW_MMAP);
}

#else

/* Shared mmap of a direct file needs a flag in the INIT reply, which is added on its way out. */
#define FLAGS2_ALLOW_MMAP (UINT32_C(1) << (36 - 32))
/* Where flags2 is in fuse_init_in and fuse_init_out, counted in 32-bit words. */
#define FLAGS2_IN 4
#define FLAGS2_OUT 8
#define FLAGS_EXTENDED (UINT32_C(1) << 30)

static _Thread_local bool amend_next_reply;

static ssize_t write_reply(int device, struct iovec *vector, int count, void *userdata)
{
    (void)userdata;
    if (amend_next_reply && count == 2 && vector[1].iov_len > FLAGS2_OUT * sizeof(uint32_t)) {
        ((struct fuse_init_out *)vector[1].iov_base)->flags |= FLAGS_EXTENDED;
        ((uint32_t *)vector[1].iov_base)[FLAGS2_OUT] |= FLAGS2_ALLOW_MMAP;
    }
    amend_next_reply = false;
    return writev(device, vector, count);
}

static ssize_t read_request(int device, void *buffer, size_t capacity, void *userdata)
{
    (void)userdata;
    return read(device, buffer, capacity);
}

int compat_prepare(struct fuse_session *session)
{
    static const struct fuse_custom_io io = {.writev = write_reply, .read = read_request};

    return fuse_session_custom_io(session, &io, fuse_session_fd(session));
}

void compat_see_init(const uint8_t *request, size_t length)
{
    const uint32_t *const words = (const uint32_t *)(request + sizeof(struct fuse_in_header));

    amend_next_reply = length > sizeof(struct fuse_in_header) + FLAGS2_IN * sizeof *words &&
                       (((const struct fuse_init_in *)words)->flags & FLAGS_EXTENDED) != 0 &&
                       (words[FLAGS2_IN] & FLAGS2_ALLOW_MMAP) != 0;
}

void compat_negotiate(struct fuse_conn_info *connection)
{
    kernel_minor = connection->proto_minor;
#define X(flag) connection->want &= ~(unsigned)(flag);
    UNWANTED(X)
#undef X
}

#endif

int compat_reply_open(fuse_req_t request, struct fuse_file_info *info)
{
#ifdef HAVE_FUSE_PARALLEL_WRITES
    info->parallel_direct_writes = info->direct_io;
    return fuse_reply_open(request, info);
#else
    enum {
        NO_FLUSH = 1 << 5,
        PARALLEL_DIRECT_WRITES = 1 << 6
    };
    const struct fuse_open_out reply = {
        .fh = info->fh,
        .open_flags = (info->direct_io ? FOPEN_DIRECT_IO | PARALLEL_DIRECT_WRITES : 0U) |
                      (info->keep_cache ? FOPEN_KEEP_CACHE : 0U) | (info->noflush ? NO_FLUSH : 0U),
    };

    return fuse_reply_buf(request, (const char *)&reply, sizeof reply);
#endif
}

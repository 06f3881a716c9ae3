AC_PREREQ([2.69])
AC_INIT([blkcache], [0.1.0])
AC_CONFIG_SRCDIR([include/blkcache/blkcache.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([m4])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([1.14 foreign subdir-objects tar-ustar -Wall])
AM_SILENT_RULES([yes])

AC_PROG_CC
dnl C++ serves only to test the installed header.
AC_CHECK_PROGS([CXX], [c++ g++ clang++], [c++])
AM_PROG_AR
LT_INIT([disable-static])

m4_ifndef([PKG_PROG_PKG_CONFIG], [m4_fatal([pkg-config is missing (Debian: pkg-config)])])
PKG_PROG_PKG_CONFIG
AS_IF([test -z "$PKG_CONFIG"], [AC_MSG_ERROR([pkg-config is missing (Debian: pkg-config)])])
PKG_INSTALLDIR

dnl BC_REQUIRE(PREFIX, MODULE, DEBIAN-PACKAGE): one error at the end names all that are missing.
missing=
AC_DEFUN([BC_REQUIRE], [PKG_CHECK_MODULES([$1], [$2], [], [missing="$missing
  $2 (Debian: $3)"])])

BC_REQUIRE([FUSE], [fuse3 >= 3.14.0], [libfuse3-dev])
BC_REQUIRE([JSON], [json-c >= 0.15], [libjson-c-dev])
BC_REQUIRE([XXHASH], [libxxhash >= 0.8.0], [libxxhash-dev])
BC_REQUIRE([ZLIB], [zlib], [zlib1g-dev])

AC_ARG_WITH([liburing],
    [AS_HELP_STRING([--without-liburing], [do all image I/O on threads])], [], [with_liburing=auto])
AS_CASE([$with_liburing],
    [yes], [BC_REQUIRE([URING], [liburing >= 2.1], [liburing-dev])],
    [auto], [PKG_CHECK_MODULES([URING], [liburing >= 2.1], [with_liburing=yes], [with_liburing=no
        AC_MSG_WARN([liburing is missing (Debian: liburing-dev); image I/O will use threads])])])
AS_IF([test "$with_liburing" = yes], [AC_DEFINE([HAVE_LIBURING], [1], [Build the io_uring engine.])])
AM_CONDITIONAL([HAVE_LIBURING], [test "$with_liburing" = yes])

AC_ARG_WITH([libnbd],
    [AS_HELP_STRING([--without-libnbd], [take no NBD URI as the image])], [], [with_libnbd=auto])
AS_CASE([$with_libnbd],
    [yes], [BC_REQUIRE([NBD], [libnbd >= 1.12], [libnbd-dev])],
    [auto], [PKG_CHECK_MODULES([NBD], [libnbd >= 1.12], [with_libnbd=yes], [with_libnbd=no
        AC_MSG_WARN([libnbd is missing (Debian: libnbd-dev); NBD URIs will be refused])])])
AS_IF([test "$with_libnbd" = yes], [AC_DEFINE([HAVE_LIBNBD], [1], [Build the NBD image.])])
AM_CONDITIONAL([HAVE_LIBNBD], [test "$with_libnbd" = yes])

AC_ARG_WITH([libcurl],
    [AS_HELP_STRING([--without-libcurl], [take no HTTP or S3 URL as the image])], [],
    [with_libcurl=auto])
AS_CASE([$with_libcurl],
    [yes], [BC_REQUIRE([CURL], [libcurl >= 7.88], [libcurl4-openssl-dev])],
    [auto], [PKG_CHECK_MODULES([CURL], [libcurl >= 7.88], [with_libcurl=yes], [with_libcurl=no
        AC_MSG_WARN([libcurl is missing (Debian: libcurl4-openssl-dev); URLs will be refused])])])
AS_IF([test "$with_libcurl" = yes], [AC_DEFINE([HAVE_LIBCURL], [1], [Build the HTTP image.])])
AM_CONDITIONAL([HAVE_LIBCURL], [test "$with_libcurl" = yes])

PKG_CHECK_MODULES([CHECK], [check >= 0.15], [have_check=yes], [have_check=no
    AC_MSG_WARN([Check is missing (Debian: check); "make check" needs it])])
AM_CONDITIONAL([HAVE_CHECK], [test "$have_check" = yes])

AS_IF([test -n "$missing"], [AC_MSG_ERROR([these packages are missing:$missing
contrib/bootstrap.sh installs them.])])

dnl Later libfuse releases have their own API for what 3.14.0 needs a workaround for.
saved_CPPFLAGS=$CPPFLAGS
CPPFLAGS="$CPPFLAGS $FUSE_CFLAGS -DFUSE_USE_VERSION=312 -D_FILE_OFFSET_BITS=64"
AC_CHECK_DECLS([fuse_set_feature_flag], [], [], [[#include <fuse_lowlevel.h>]])
AC_CACHE_CHECK([for fuse_file_info.parallel_direct_writes], [bc_cv_parallel_writes],
    [AC_COMPILE_IFELSE([AC_LANG_PROGRAM([[#include <fuse_lowlevel.h>]],
        [[struct fuse_file_info info; info.parallel_direct_writes = 1; (void)info;]])],
        [bc_cv_parallel_writes=yes], [bc_cv_parallel_writes=no])])
AS_IF([test "$bc_cv_parallel_writes" = yes],
    [AC_DEFINE([HAVE_FUSE_PARALLEL_WRITES], [1], [libfuse can ask for parallel direct writes.])])
CPPFLAGS=$saved_CPPFLAGS

WARNING_CFLAGS="-Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wvla"
AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat compiler warnings as errors])])
AS_IF([test "$enable_werror" = yes], [WARNING_CFLAGS="$WARNING_CFLAGS -Werror"])
AC_SUBST([WARNING_CFLAGS])

AC_ARG_ENABLE([debug],
    [AS_HELP_STRING([--enable-debug], [check frame transitions and other invariants at run time])])
AS_IF([test "$enable_debug" = yes], [AC_DEFINE([BC_DEBUG], [1], [Check invariants at run time.])])

dnl BC_DIRECTORY(NAME, WHAT, DEFAULT). The defaults stay below the prefix, where systemd and
dnl bash-completion look for /usr and /usr/local alike.
AC_DEFUN([BC_DIRECTORY], [AC_ARG_WITH([$1],
        [AS_HELP_STRING([--with-$1=DIR], [where to install $2])],
        [AS_CASE([$withval], [yes|no], [AC_MSG_ERROR([--with-$1 needs a directory])])],
        [with_$1='$3'])
    AC_SUBST([$1], [$with_$1])])
BC_DIRECTORY([systemdsystemunitdir], [the systemd unit], [${prefix}/lib/systemd/system])
BC_DIRECTORY([bashcompletiondir], [bash completion], [${datadir}/bash-completion/completions])

AC_CONFIG_FILES([Makefile src/lib/blkcache.pc])
AC_OUTPUT

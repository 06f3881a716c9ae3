ACLOCAL_AMFLAGS = -I m4

AM_CPPFLAGS = -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -I$(srcdir)/include -I$(srcdir)/src
AM_CFLAGS = -std=gnu11 -pthread $(WARNING_CFLAGS)
AM_LDFLAGS = -pthread

# Each fragment adds to these.
bin_PROGRAMS =
noinst_PROGRAMS =
check_PROGRAMS =
noinst_LTLIBRARIES =
check_LTLIBRARIES =
TESTS =
CLEANFILES =
EXTRA_DIST = \
	CONTRIBUTING.md LICENSE README.md docs .clang-format .clang-tidy contrib/bootstrap.sh contrib/build.sh \
	contrib/lint.sh contrib/quickstart.sh contrib/run-tests.sh contrib/build-deb.sh \
	contrib/check-install.sh contrib/check-layers.sh contrib/check-release.sh contrib/debian

dist_man_MANS = man/blkcache.1 man/blkcachectl.1 man/libblkcache.3 man/blkcache-cache-file.5

include src/local.am
include src/cachefile/local.am
include src/image/local.am
include src/image/http/local.am
include src/ctl/local.am
include src/lib/local.am
include src/umount/local.am
include contrib/completion/local.am
include contrib/systemd/local.am
include tests/local.am
include tests/cachefile/local.am
include tests/programs/local.am
include tests/mount/local.am
include tests/http/local.am
include tests/child/local.am
include tests/library/local.am
include tests/recipes/local.am
include tests/install/local.am
include contrib/bench/local.am

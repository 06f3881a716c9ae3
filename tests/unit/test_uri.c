/* NBD URIs: what is shown of them, and which ones mean the same export. */
#include "config.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "image/uri.h"
#include "support/fixture.h"

static struct uri parsed(const char *text)
{
    struct failure failure;
    struct uri uri;

    ck_assert_msg(uri_parse(text, &uri, &failure) == 0, "%s: %s", text, failure.text);
    return uri;
}

static uint64_t key_of(const char *text)
{
    struct uri uri = parsed(text);

    uri_destroy(&uri);
    return uri.key;
}

/* As given, as libnbd gets it, and as it is shown, when the working directory is /usr. */
static const char *const forms[][3] = {
    {"nbd://host", "nbd://host", "nbd://host"},
    {"nbd://[::1]:99/a%20b", "nbd://[::1]:99/a%20b", "nbd://[::1]:99/a%20b"},
    {"nbds://al:p%40w@host/x#more", "nbds://al:p%40w@host/x", "nbds://host/x"},
    {"nbds://host?tls-psk-file=k&token=t", "nbds://host?tls-psk-file=/usr/k&token=t",
     "nbds://host"},
    {"nbd+unix:///?socket=s", "nbd+unix:///?socket=/usr/s", "nbd+unix:///?socket=/usr/s"},
    {"nbds+unix://al@/e?tls-certificates=c;socket=/s",
     "nbds+unix://al@/e?tls-certificates=/usr/c&socket=/s", "nbds+unix:///e?socket=/s"},
    {"nbd+ssh://host?socket=s", "nbd+ssh://host?socket=s", "nbd+ssh://host?socket=s"},
};

START_TEST(paths_become_absolute_and_secrets_are_not_shown)
{
    ck_assert_int_eq(chdir("/usr"), 0);

    struct uri uri = parsed(forms[_i][0]);
    ck_assert_str_eq(uri.full, forms[_i][1]);
    ck_assert_str_eq(uri.shown, forms[_i][2]);
    uri_destroy(&uri);
}
END_TEST

START_TEST(spellings_of_one_export_have_one_key)
{
    ck_assert_int_eq(chdir("/usr"), 0);
    ck_assert_uint_eq(key_of("nbd://Host"), key_of("nbds://al@host:10809/?tls-psk-file=k"));
    ck_assert_uint_eq(key_of("nbd:///ab"), key_of("nbd://127.0.0.1/%61b"));
    ck_assert_uint_eq(key_of("nbd+unix://?socket=bin"), key_of("nbd+unix:///?socket=/usr/./bin"));
    ck_assert_uint_ne(key_of("nbd://host/a"), key_of("nbd://host/b"));
    ck_assert_uint_ne(key_of("nbd://host/a"), key_of("nbd://host//a"));
    ck_assert_uint_ne(key_of("nbd://host:1"), key_of("nbd://host:2"));
    ck_assert_uint_ne(key_of("nbd://2"), key_of("nbd+vsock://2"));
}
END_TEST

START_TEST(keys_are_those_of_earlier_releases)
{
    ck_assert_uint_eq(key_of("nbd://host/disk"), UINT64_C(12411579438683632428));
    ck_assert_uint_eq(key_of("nbd+unix:///disk?socket=/no/such/socket"),
                      UINT64_C(17525165780831123030));
}
END_TEST

static const char *const wrong[] = {"nbd://al:sec/ret@host", "nbd://al:sec#ret@host",
                                    "https://al:secret@host", "nbd://host:65536/?key=secret"};

START_TEST(a_refusal_quotes_no_secret)
{
    struct failure failure;
    struct uri uri;

    ck_assert(uri_is_meant(wrong[_i]));
    ck_assert_int_lt(uri_parse(wrong[_i], &uri, &failure), 0);
    ck_assert_ptr_null(strstr(failure.text, "sec"));
    uri_destroy(&uri);
}
END_TEST

START_TEST(messages_lose_their_secrets)
{
    struct uri uri = parsed("nbds://al:hunter@host/?tls-psk-file=/k%20s");
    char message[200];
    char out[200];

    uri_censor(&uri, "al, with hunter, is not in /k s at all", out, sizeof out);
    ck_assert_str_eq(out, "..., with ..., is not in ... at all");
    snprintf(message, sizeof message, "cannot take %s: no", uri.full);
    uri_censor(&uri, message, out, sizeof out);
    ck_assert_str_eq(out, "cannot take ...");
    uri_destroy(&uri);
}
END_TEST

START_TEST(any_text_is_refused_or_shown_without_its_secrets)
{
    static const char *const pieces[] = {
        "/", "?", "&", ";", "=",   "#",       "%",  "%4",
        ":", "[", "]", "a", "%00", "socket=", "12", "tls-psk-file="};
    struct random random = random_stream(0);
    int accepted = 0;

    for (int round = 0; round < 2000; round++) {
        char text[256];
        int used = snprintf(text, sizeof text, "nbds+unix://SECRET:SECRET@");
        struct failure failure;
        struct uri uri;

        for (uint64_t left = random_below(&random, 12); left > 0; left--) {
            used += snprintf(text + used, sizeof text - used, "%s",
                             pieces[random_below(&random, COUNT(pieces))]);
        }
        const bool good = uri_parse(text, &uri, &failure) == 0;
        REQUIRE(strstr(good ? uri.shown : failure.text, "SECRET") == NULL, "%s", text);
        accepted += good;
        uri_destroy(&uri);
    }
    ck_assert_int_gt(accepted, 1000);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("uri");

    tcase_add_loop_test(tests, paths_become_absolute_and_secrets_are_not_shown, 0, COUNT(forms));
    tcase_add_test(tests, spellings_of_one_export_have_one_key);
    tcase_add_test(tests, keys_are_those_of_earlier_releases);
    tcase_add_loop_test(tests, a_refusal_quotes_no_secret, 0, COUNT(wrong));
    tcase_add_test(tests, messages_lose_their_secrets);
    tcase_add_test(tests, any_text_is_refused_or_shown_without_its_secrets);
    return harness_run();
}

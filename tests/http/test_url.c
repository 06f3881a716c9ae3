/* URLs and versions: what is shown of them, and which are the same. Nothing here connects. */
#include "config.h"

#include <stdio.h>

#include "image/http/naming.h"
#include "image/http/object.h"
#include "support/harness.h"

static struct identity identity_for(const char *name)
{
    struct object object = {0};
    struct failure failure;

    ck_assert_msg(object_parse(&object, name, &failure) == 0, "%s: %s", name, failure.text);
    object_clear(&object);
    return object.identity;
}

static const struct {
    bool same;
    const char *first;
    const char *second;
} pairs[] = {
    {true, "https://host/a", "HTTPS://me:pw@HOST:443/b/../a?#part"},
    {true, "http://h/a?id=1", "http://h/a?AWSAccessKeyId=a&id=1&Expires=1&Signature=s"},
    {true, "http://h/a", "http://h/a?X-Goog-Date=1&x-goog-signature=s&x-amz-security-token=t"},
    {true, "http://h/a", "http://h/a?Policy=p&Signature=s&Key-Pair-Id=k"},
    {true, "http://h/a?snapshot=1", "http://h/a?snapshot=1&sv=1&se=2&sp=r&sr=b&sig=s"},
    {true, "http://h/a", "http://h/a?md5=m&expires=1"},
    {true, "http://h/a", "http://h/a?temp_url_sig=s&temp_url_expires=1"},
    {false, "http://h/a?md5=1", "http://h/a?md5=2"},
    {false, "http://h/a?token=1", "http://h/a?token=2"},
    {false, "http://h/a?st=1", "http://h/a?st=2"},
    {false, "http://h/a?signatures=1", "http://h/a?signatures=2"},
    {false, "http://h/a?versionId=1&X-Amz-Date=1", "http://h/a?versionId=2&X-Amz-Date=1"},
    {false, "http://h/a?b&c", "http://h/a?bc"},
    {false, "http://h/a", "http://h/A"},
    {false, "http://h/a", "https://h/a"},
    {false, "http://h/a", "http://h:81/a"},
};

START_TEST(only_what_selects_an_object_is_in_its_identity)
{
    ck_assert_int_eq(
        strcmp(identity_for(pairs[_i].first).text, identity_for(pairs[_i].second).text) == 0,
        pairs[_i].same);
}
END_TEST

START_TEST(identities_and_stamps_are_those_of_earlier_releases)
{
    const struct identity identity = identity_for("https://host/a?id=1");
    const struct stamp strong = naming_stamp(&(struct version){1, "\"e\"", "any"});
    const struct stamp weak = naming_stamp(&(struct version){1, "W/\"e\"", "date"});

    ck_assert_str_eq(identity.text, "http:bb08cc734de0dcdff472148489490fc5");
    ck_assert_str_eq(strong.text, "http:6d55cf82285d38d558b68fb0f7d9a9f6");
    ck_assert_str_eq(weak.text, "http:7693ebc4de3c11c2665cb9798c97af7d");
}
END_TEST

START_TEST(any_url_is_refused_or_shown_without_its_secrets)
{
    static const char *const pieces[] = {"/",  "//", ":", "%",        "%2f", "[", "]",  " ",
                                         "\n", "..", "h", "\xc3\xbc", "80",  "&", "\\", "?"};
    struct random random = random_stream(0);
    int accepted = 0;

    for (int round = 0; round < 3000; round++) {
        struct object object = {0};
        struct failure failure;
        char text[256];
        int used = snprintf(text, sizeof text, "http://me:hidden@h");

        for (uint64_t left = random_below(&random, 8); left > 0; left--) {
            used += sprintf(text + used, "%s", pieces[random_below(&random, COUNT(pieces))]);
        }
        sprintf(text + used, "%ckey=hidden", "?#"[round % 2]);

        const bool good = object_parse(&object, text, &failure) == 0;
        ck_assert_msg(strstr(good ? object.shown : failure.text, "hidden") == NULL, "%s", text);
        accepted += good;
        object_clear(&object);
    }
    ck_assert_int_gt(accepted, 300);
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("url");

    tcase_add_loop_test(tests, only_what_selects_an_object_is_in_its_identity, 0, COUNT(pairs));
    tcase_add_test(tests, identities_and_stamps_are_those_of_earlier_releases);
    tcase_add_test(tests, any_url_is_refused_or_shown_without_its_secrets);
    return harness_run();
}

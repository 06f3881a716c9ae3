/* S3's settings and addresses. Nothing here makes a connection. */
#include "config.h"

#include <errno.h>
#include <fcntl.h>
#include <pwd.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "image/http/object.h"
#include "support/harness.h"

#define KEYS "aws_access_key_id = ID\naws_secret_access_key = hidden\n"

static char home[PATH_MAX];
static struct object object;
static struct failure failure;

static void enter_home(void)
{
    harness_scratch_path(home, sizeof home);
    ck_assert(mkdir(home, 0700) == 0 && chdir(home) == 0 && mkdir(".aws", 0700) == 0);
    clearenv();
    setenv("HOME", home, 1);
}

static void leave_home(void)
{
    object_clear(&object);
    ck_assert_int_eq(chdir(home), 0);
    unlink(".aws/config");
    unlink(".aws/credentials");
    unlink("keys");
    ck_assert(rmdir(".aws") == 0 && rmdir(home) == 0);
}

static void save(const char *path, const char *text)
{
    FILE *const file = fopen(path, "w");

    ck_assert(file != NULL && fputs(text, file) >= 0 && fclose(file) == 0);
}

/* Takes NAME=VALUE, separated by blanks. */
static void set_variables(const char *list)
{
    char name[64];
    char value[128];

    for (int used = 0; sscanf(list, " %63[^=]=%127s%n", name, value, &used) == 2; list += used) {
        setenv(name, value, 1);
    }
}

static int parse(const char *name)
{
    object_clear(&object);
    return object_parse(&object, name, &failure);
}

static const char *or_dash(const char *text)
{
    return text != NULL ? text : "-";
}

static const char *settings(void)
{
    static char text[1024];
    const struct aws *const aws = &object.aws;

    snprintf(text, sizeof text, "%s %s %s %s %s", or_dash(aws->access_key),
             or_dash(aws->secret_key), or_dash(aws->session_token), aws->region,
             or_dash(aws->endpoint));
    return text;
}

/* Variables, the config file, the credentials file, and the settings or a part of the refusal. */
static const char *const sources[][4] = {
    {"", "", "", "- - - us-east-1 -"},
    {"", "[default]\nregion=r", "[default]\n" KEYS, "ID hidden - r -"},
    {"", "[default]\n" KEYS "aws_session_token=T", "", "ID hidden T us-east-1 -"},
    {"", "[default]\n" KEYS "aws_session_token=T", "[default]\n" KEYS, "ID hidden - us-east-1 -"},
    {"AWS_ACCESS_KEY_ID=A AWS_SECRET_ACCESS_KEY=B", "[default]\nregion=r\nrole_arn=x",
     "[default]\n" KEYS "aws_session_token=T", "A B - r -"},
    {"AWS_REGION=a AWS_DEFAULT_REGION=b", "[default]\nregion=c", "", "- - - a -"},
    {"AWS_DEFAULT_REGION=b", "[default]\nregion=c", "", "- - - b -"},
    {"AWS_ENDPOINT_URL_S3=http://a AWS_ENDPOINT_URL=http://b", "", "", "us-east-1 http://a"},
    {"AWS_ENDPOINT_URL=http://b", "[default]\nendpoint_url=http://c", "", "us-east-1 http://b"},
    {"AWS_PROFILE=p",
     "[default]\nregion=d\n[p]\nregion=bare\n[profile p]\nregion=r\n[profile P]\n"
     "region=upper",
     "[default]\naws_session_token=T\n[p]\n" KEYS, "ID hidden - r -"},
    {"AWS_CONFIG_FILE=~/.aws/credentials AWS_SHARED_CREDENTIALS_FILE=missing",
     "[default]\nregion=r", "[default]\n" KEYS, "ID hidden - us-east-1 -"},
    {"",
     "[default]\nservices=s\nendpoint_url=http://all\n[services s]\nsqs =\n  "
     "endpoint_url=http://q\n"
     "s3 =\n  endpoint_url = http://s3\n",
     "", "us-east-1 http://s3"},
    {"", "[default]\ns3 =\n  region = nested\nsqs =\n\tendpoint_url = http://q\nregion = r", "",
     "- - - r -"},
    {"", "[default]\nsso_session=s\n[sso-session s]\nregion=x", "[default]\n" KEYS,
     "ID hidden - us-east-1 -"},

    /* As people save them. */
    {"", "\xef\xbb\xbf[default]\r\nregion = r\r\n",
     "[default]\raws_access_key_id=ID\r"
     "aws_secret_access_key=hidden",
     "ID hidden - r -"},
    {"", "# a\n; b\n\n  [ Default ] # c\n  REGION : r  ; d\n\tEndpoint_URL\t=\t\"http://e\" \n", "",
     "- - - r http://e"},
    {"AWS_PROFILE=p", "[ Profile  \"p\" ]\nregion='r'\n[other]\nany nonsense\n", "", "- - - r -"},
    {"", "", "[default]\naws_session_token =\naws_access_key_id=ID\naws_secret_access_key=a#b;c=",
     "ID a#b;c= - us-east-1 -"},

    {"AWS_ACCESS_KEY_ID=A", "", "[default]\n" KEYS, "set AWS_SECRET_ACCESS_KEY too"},
    {"AWS_SECRET_ACCESS_KEY=hidden", "", "", "set AWS_ACCESS_KEY_ID too"},
    {"AWS_ACCESS_KEY_ID=A\x7f AWS_SECRET_ACCESS_KEY=hidden", "", "", "in AWS_ACCESS_KEY_ID; copy"},
    {"", "", "[default]\naws_secret_access_key=hidden", "set aws_access_key_id too"},
    {"AWS_PROFILE=p", "[p]\n" KEYS, "[default]\n" KEYS, "the AWS profile p is neither in"},
    {"", "[default]\nrole_arn=x", "[default]\n" KEYS, "uses role_arn, which blkcache does not"},
    {"", "[default]\nsso_session=x", "", "uses sso_session"},
    {"", "[default]\nsso_start_url=x", "", "uses sso_start_url"},
    {"", "", "[default]\ncredential_process=tell hidden", "uses credential_process"},
    {"AWS_WEB_IDENTITY_TOKEN_FILE=x", "", "", "does not support AWS_WEB_IDENTITY_TOKEN_FILE"},
    {"", "[default]\nservices=s", "", "lacks [services s]"},
    {"", "", KEYS, "credentials: line 1 is neither"},
    {"", "", "[default]\r\n\r\nhidden\r\n", "credentials: line 3 is neither"},
    {"AWS_CONFIG_FILE=.aws", "", "", ".aws: cannot read it: Is a directory"},
    {"AWS_CONFIG_FILE=/dev/zero", "", "", "File too large"},
    {"AWS_REGION=evil.example/", "", "", "is no AWS region"},
    {"AWS_ENDPOINT_URL=http://me:hidden@host", "", "", "cannot use the S3 endpoint"},
    {"AWS_ENDPOINT_URL=https://", "", "", "cannot use the S3 endpoint"},
    {"AWS_ENDPOINT_URL=file:///x", "", "", "cannot use the S3 endpoint"},
};

START_TEST(settings_come_from_variables_and_then_files_or_are_refused)
{
    set_variables(sources[_i][0]);
    save(".aws/config", sources[_i][1]);
    save(".aws/credentials", sources[_i][2]);

    const bool refused = parse("s3://bucket/key") != 0;
    const char *const result = refused ? failure.text : settings();
    ck_assert_msg(strstr(result, sources[_i][3]) != NULL, "%s", result);
    ck_assert_msg(!refused || strstr(result, "hidden") == NULL, "%s", result);
}
END_TEST

/* The user's own files are not read: the test only looks at where a path with a tilde leads. */
START_TEST(without_a_home_variable_the_users_folder_is_looked_up)
{
    const struct passwd *const user = getpwuid(geteuid());
    char expected[PATH_MAX];

    unsetenv("HOME");
    set_variables("AWS_CONFIG_FILE=keys AWS_SHARED_CREDENTIALS_FILE=keys AWS_CA_BUNDLE=~/ca");
    snprintf(expected, sizeof expected, "%s%s", user != NULL ? user->pw_dir : "",
             user != NULL ? "/ca" : "");
    ck_assert_int_eq(parse("s3://bucket/key"), 0);
    ck_assert_str_eq(object.aws.ca_bundle, expected);
}
END_TEST

START_TEST(keys_are_read_again_only_when_whole_and_from_the_same_file)
{
    char name[32];

    save("keys", "[default]\n" KEYS);

    const int descriptor = open("keys", O_RDONLY);
    snprintf(name, sizeof name, "/dev/fd/%d", descriptor);
    setenv("AWS_SHARED_CREDENTIALS_FILE", _i == 0 ? "keys" : name, 1);
    ck_assert_int_eq(parse("s3://bucket/key"), 0);
    close(descriptor);
    ck_assert(!aws_refresh(&object.aws));
    save("keys", "[default]\naws_access_key_id = NEW\n");
    ck_assert(!aws_refresh(&object.aws));
    ck_assert_str_eq(settings(), "ID hidden - us-east-1 -");
    save("keys", "[default]\n" KEYS "aws_session_token = T");
    ck_assert_int_eq(chdir("/"), 0);
    ck_assert(aws_refresh(&object.aws));
    ck_assert_str_eq(settings(), "ID hidden T us-east-1 -");
}
END_TEST

/* Variables, the name, and the address. */
static const char *const addresses[][3] = {
    {"", "s3://bucket/a/b.img", "https://bucket.s3.us-east-1.amazonaws.com/a/b.img"},
    {"AWS_REGION=eu-west-3", "S3://b-1/a b+%?#\xc3\xbc/..//",
     "https://b-1.s3.eu-west-3.amazonaws.com/a%20b%2B%25%3F%23%C3%BC/..//"},
    {"", "s3://with.dots/k", "https://s3.us-east-1.amazonaws.com/with.dots/k"},
    {"", "s3://Old_Name/k", "https://s3.us-east-1.amazonaws.com/Old_Name/k"},
    {"AWS_REGION=cn-north-1", "s3://bucket/k", "https://bucket.s3.cn-north-1.amazonaws.com.cn/k"},
    {"AWS_ENDPOINT_URL=http://host.invalid:9000", "s3://bucket/k",
     "http://host.invalid:9000/bucket/k"},
    {"AWS_ENDPOINT_URL=https://[::1]/prefix//", "s3://bucket/k", "https://[::1]/prefix/bucket/k"},
};

START_TEST(a_name_becomes_the_right_address)
{
    set_variables(addresses[_i][0]);
    ck_assert_msg(parse(addresses[_i][1]) == 0, "%s", failure.text);

    char *const url = address_part(&object.address, CURLUPART_URL);
    ck_assert_str_eq(url, addresses[_i][2]);
    curl_free(url);
}
END_TEST

static bool is_known_as(const char *variables, const char *name, const char *identity)
{
    set_variables(variables);
    ck_assert_int_eq(parse(name), 0);
    return strcmp(object.identity.text, identity) == 0;
}

START_TEST(the_identity_is_that_of_earlier_releases_in_every_region)
{
    static const char identity[] = "http:a455f36ae2af276111e6f1de5a283b72";

    ck_assert_msg(is_known_as("", "s3://bucket/key", identity), "%s", object.identity.text);
    ck_assert(is_known_as("AWS_REGION=eu-west-3", "s3://bucket/key", identity));
    ck_assert(!is_known_as("", "s3://bucket/key?Expires=1", identity));
    ck_assert(!is_known_as("", "s3://other/key", identity));
    ck_assert(!is_known_as("AWS_REGION=cn-north-1", "s3://bucket/key", identity));
    ck_assert(!is_known_as("AWS_REGION=us-gov-west-1", "s3://bucket/key", identity));
}
END_TEST

int main(void)
{
    TCase *const tests = harness_begin("aws");

    tcase_add_checked_fixture(tests, enter_home, leave_home);
    tcase_add_loop_test(tests, settings_come_from_variables_and_then_files_or_are_refused, 0,
                        COUNT(sources));
    tcase_add_test(tests, without_a_home_variable_the_users_folder_is_looked_up);
    tcase_add_loop_test(tests, keys_are_read_again_only_when_whole_and_from_the_same_file, 0, 2);
    tcase_add_loop_test(tests, a_name_becomes_the_right_address, 0, COUNT(addresses));
    tcase_add_test(tests, the_identity_is_that_of_earlier_releases_in_every_region);
    return harness_run();
}

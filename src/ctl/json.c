#include "config.h"

#include "ctl/json.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/program.h"
#include "base/text.h"

void json_add_number(struct json_object *object, const char *key, uint64_t value)
{
    json_object_object_add(object, key, json_object_new_uint64(value));
}

void json_add_text(struct json_object *object, const char *key, const char *text)
{
    char valid[3 * PATH_MAX];

    text_to_utf8(valid, sizeof valid, text);
    json_object_object_add(object, key, json_object_new_string(valid));
}

void json_add_decimal(struct json_object *object, const char *key, const char *digits)
{
    json_object_object_add(object, key, json_object_new_double_s(strtod(digits, NULL), digits));
}

static int print(struct json_object *value, int layout)
{
    const char *const text =
        json_object_to_json_string_ext(value, layout | JSON_C_TO_STRING_NOSLASHESCAPE);
    const int status = text != NULL ? EXIT_SUCCESS : program_say(EXIT_FAILURE, "out of memory");

    if (text != NULL) {
        puts(text);
    }
    json_object_put(value);
    return status;
}

int json_print(struct json_object *value)
{
    return print(value, JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED);
}

int json_print_line(struct json_object *value)
{
    return print(value, JSON_C_TO_STRING_PLAIN);
}

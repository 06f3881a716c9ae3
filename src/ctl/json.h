/* Building and printing JSON, on json-c. */
#ifndef CTL_JSON_H
#define CTL_JSON_H

#include <json_object.h>
#include <stdint.h>

void json_add_number(struct json_object *object, const char *key, uint64_t value);

/* Bytes that are not UTF-8, as a file's name may have them, become U+FFFD. */
void json_add_text(struct json_object *object, const char *key, const char *text);

/* A number with a fraction, spelled exactly as given. */
void json_add_decimal(struct json_object *object, const char *key, const char *digits);

/* These print the value, on many lines or on one, and free it. They return the exit status. */
int json_print(struct json_object *value);
int json_print_line(struct json_object *value);

#endif

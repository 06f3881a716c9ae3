#include "config.h"

#include "image/child/nbdkit.h"

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/subprocess.h"

#define FOLDER_KEY "\nplugindir="

static bool find_script(const char *program, const char *plugin, char script[PATH_MAX])
{
    char settings[4 * PATH_MAX];

    /* Those that nbdkit has, both in Python. Asking for every plugin would slow each mount. */
    if ((strcmp(plugin, "S3") != 0 && strcmp(plugin, "gcs") != 0) ||
        subprocess_read((const char *[]){program, "--dump-config", NULL}, settings,
                        sizeof settings) != 0 ||
        strstr(settings, FOLDER_KEY) == NULL) {
        return false;
    }
    const char *const folder = strstr(settings, FOLDER_KEY) + strlen(FOLDER_KEY);

    return snprintf(script, PATH_MAX, "%.*s/nbdkit-%s-plugin", (int)strcspn(folder, "\n"), folder,
                    plugin) < PATH_MAX &&
           access(script, X_OK) == 0;
}

const char **nbdkit_name_script(const char *const *command, size_t plugin, const char *program,
                                char script[PATH_MAX])
{
    const bool is_script = plugin != 0 && find_script(program, command[plugin], script);
    size_t count = 0;

    while (command[count] != NULL) {
        count++;
    }
    const char **const copy = calloc(count + 2, sizeof *copy);

    for (size_t in = 0, out = 0; copy != NULL && in < count; in++) {
        if (is_script && in == plugin) {
            copy[out++] = "python";
            copy[out++] = script;
        } else {
            copy[out++] = command[in];
        }
    }
    return copy;
}

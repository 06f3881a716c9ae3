/* A simulation's miss-ratio curves, as an SVG picture. */
#ifndef CTL_PLOT_H
#define CTL_PLOT_H

#include "ctl/simulation.h"

/* trace is the name for the title, and may hold any bytes. See output_write for path. */
int plot_save(const struct simulation *simulation, const char *trace, const char *path,
              struct failure *failure);

#endif

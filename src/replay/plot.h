/* A simulation's miss-ratio curves, as an SVG picture. */
#ifndef REPLAY_PLOT_H
#define REPLAY_PLOT_H

#include "replay/simulation.h"

/* trace is the name for the title, and may hold any bytes. See output_write for path. */
int plot_save(const struct simulation *simulation, const char *trace, const char *path,
              struct failure *failure);

#endif

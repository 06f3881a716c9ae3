#!/usr/bin/env bash
# Stands in for the tests that could not be built, so that a run without them does not pass.
echo "Check is missing (Debian: check); install it and run configure again." >&2
exit 1

#!/usr/bin/env bash
# Puts promtool in build/tools.
exec "$(dirname "${BASH_SOURCE[0]}")/fetch-tools.sh" promtool

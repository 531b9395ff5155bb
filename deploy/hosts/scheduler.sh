#!/usr/bin/env bash
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

if [[ ${1:---help} == --help ]]; then
    cat <<'USAGE'
Usage: scheduler.sh (--host ADDRESS | --interface NAME)
                    (--tls-ca-file FILE --tls-cert FILE --tls-key FILE | --no-tls) [options of `dask scheduler`]

Runs a scheduler in the foreground, on port 8786. Its dashboard is on 127.0.0.1:8787.
USAGE
    exit $(($# ? 0 : 2))
fi

parse "$@"
# The dashboard has no login: reach it through an SSH tunnel.
exec dask scheduler --dashboard-address 127.0.0.1:8787 "${options[@]}"

#!/usr/bin/env bash
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

if [[ ${1:---help} == --help ]]; then
    cat <<'USAGE'
Usage: worker.sh SCHEDULER (--host ADDRESS | --interface NAME)
                 (--tls-ca-file FILE --tls-cert FILE --tls-key FILE | --no-tls)
                 [--no-compile] [options of `dask worker`]

Runs a worker in the foreground, with a thread for each core. SCHEDULER is like tls://head:8786.
It first compiles the kernels for this CPU, unless --no-compile leaves each to its first use.
USAGE
    exit $(($# ? 0 : 2))
fi

scheduler=$1
shift
[[ $scheduler == *://* ]] || refuse "the first argument is $scheduler: give the scheduler, like tls://head:8786"
compile=yes
others=()
for word in "$@"; do
    if [[ $word == --no-compile ]]; then compile=""; else others+=("$word"); fi
done
parse "${others[@]}"
[[ $scheduler == "$protocol"://* ]] || refuse "$scheduler does not match the TLS options, which ask for $protocol://"
if [[ $compile ]]; then
    distmem compile || echo "warning: distmem compile failed, so each kernel is compiled at its first use" >&2
fi
# One process, since kernels release the GIL and its threads share one copy of each shard.
# Even with no dashboard a worker serves HTTP, by default on every interface.
exec dask worker "$scheduler" --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 300 "${options[@]}"

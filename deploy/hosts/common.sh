# shellcheck shell=bash
# Sourced by scheduler.sh and worker.sh.

# Dask owns the parallelism. Only a nanny would set these, and a login profile may have set them higher.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

refuse() {
    echo "error: $*" >&2
    exit 2
}

# Sets `protocol`, and `options`: the arguments for Dask.
# Whoever reaches a Dask port can run code, so neither the address nor the lack of TLS is ever a default.
parse() {
    local host="" interface="" plain="" name value
    local -A tls=()
    options=()
    while (($#)); do
        name=${1%%=*}
        case $name in
        --host | --interface | --tls-ca-file | --tls-cert | --tls-key)
            if [[ $1 == *=* ]]; then
                value=${1#*=}
            else
                (($# > 1)) || refuse "$name needs a value"
                shift
                value=$1
            fi
            case $name in
            --host) host=$value ;;
            --interface) interface=$value ;;
            *)
                [[ -f $value && -r $value ]] || refuse "$name $value: cannot read that file"
                tls[$name]=$value
                ;;
            esac
            ;;
        --no-tls) plain=yes ;;
        *) options+=("$1") ;;
        esac
        shift
    done

    [[ -z $host || -z $interface ]] || refuse "--host and --interface exclude each other: give one"
    if [[ $interface ]]; then
        host=$(ip -o -4 address show dev "$interface" | awk '{ sub("/.*", "", $4); print $4; exit }') || true
        [[ $host ]] || refuse "--interface $interface has no IPv4 address: see 'ip address', or give --host"
    fi
    case $host in
    "" | 0 | 0.0.0.0 | :: | "[::]") refuse "name one network to listen on: --host ADDRESS or --interface NAME" ;;
    esac

    if [[ $plain ]]; then
        ((${#tls[@]} == 0)) || refuse "--no-tls and the TLS options exclude each other"
        protocol=tcp
    else
        ((${#tls[@]} == 3)) ||
            refuse "give --tls-ca-file, --tls-cert and --tls-key; or --no-tls, if you trust all who can reach $host"
        protocol=tls
        export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
        for name in "${!tls[@]}"; do
            options+=("$name" "${tls[$name]}")
        done
    fi
    options=(--host "$host" --protocol "$protocol" "${options[@]}")
}

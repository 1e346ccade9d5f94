# shellcheck shell=bash
# Read `[-n RANKS] [ARGUMENTS]` and start parmfmfe. Shared by the scripts here and the container's entry point.

# shellcheck source=run/openmpi.sh
. "$(dirname "${BASH_SOURCE[0]}")/openmpi.sh"

say() {
    printf 'parmfmfe: %s\n' "$*" >&2
}

fail() {
    say "$@"
    exit 2
}

# Set `ranks` from -n, wherever it stands, and leave all else in `arguments`.
read_arguments() {
    ranks=1
    arguments=()
    while (($#)); do
        case $1 in
            -n | -np)
                (($# > 1)) || fail "$1 needs a number of ranks, as in: -n 4"
                ranks=$2
                shift
                ;;
            -n[0-9]*) ranks=${1#-n} ;;
            *) arguments+=("$1") ;;
        esac
        shift
    done
    [[ $ranks =~ ^[1-9][0-9]{0,8}$ ]] || fail "-n needs a whole number of ranks, 1 or more, not '$ranks'"
}

# Become parmfmfe under the given Python, so that signals and the exit status pass straight through.
launch() {
    # -P keeps a file in the user's folder, such as a numbers.py, from being imported in place of a library.
    local command=("$1" -P -m parmfmfe)
    if ((ranks > 1)); then
        command=(mpirun -n "$ranks" "${command[@]}")
    fi
    exec "${command[@]}" ${arguments[@]+"${arguments[@]}"}
}

# shellcheck shell=bash
# Make .venv ready, through `set_up`. Sourced by run/solve, run/test and .ci/run, which run under `set -e`.

root=$(CDPATH='' cd -P "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv
python=$venv/bin/python
# The lock, and the mark of an unfinished set-up, must outlive a .venv that is being replaced.
state=$root/.venv-setup
debian_mpi_packages=(python3-venv openmpi-bin python3-mpi4py python3-petsc4py-real python3-h5py-mpi)

# shellcheck source=run/launch.sh
. "$root/run/launch.sh"

# Usage: set_up serial|mpi|test, where each level includes the one before. Leaves .venv/bin first on PATH.
set_up() {
    local level=$1 fingerprint
    export PATH=$venv/bin:$PATH
    fingerprint="$root $(cat "$root/pyproject.toml" "$root/run/setup.sh" | cksum)"
    if ! is_ready "$level"; then
        # Standard input and output belong to the solver, and the lock ends with this subshell.
        (
            take_lock
            is_ready "$level" || build "$level"
        ) </dev/null >&2
    fi
    # An install has bytecode. Without it, where Python writes none itself, each rank would compile every module.
    if [[ -n ${PYTHONDONTWRITEBYTECODE:-} && -w $root/parmfmfe ]]; then
        "$python" -S -m compileall -qq "$root/parmfmfe" </dev/null >&2 || true
    fi
}

is_ready() {
    local stamp=$venv/ready-$1
    [[ -x $python && -f $stamp && ! -e $state/unfinished && $(<"$stamp") == "$fingerprint" ]] || return
    [[ $1 == serial ]] || has mpirun
}

has() {
    command -v "$1" >/dev/null
}

take_lock() {
    { mkdir -p "$state" && touch "$state/lock"; } 2>/dev/null ||
        fail "cannot set up, because $root is not writable. Use a copy of the checkout that you can write to"
    exec 9>"$state/lock"
    local status=0
    flock --nonblock 9 2>/dev/null || status=$?
    # Any other failure means a system or a file system without locks, where we go on alone.
    if ((status == 1)); then
        say "waiting for another set-up of $venv to finish"
        flock 9
    fi
}

build() {
    local level=$1 target='.[plot]' base with_mpi mpi_folders
    trap 'fail "set-up was interrupted. Run the same command to start it again"' INT TERM
    # Keep the caller's files off Python's path.
    cd "$root" || exit 2

    if ! venv_is_sound || { [[ $level != serial ]] && ! imports_mpi "$python"; }; then
        choose_python "$level"
        create_venv
    fi

    [[ $level != test ]] || target='.[test]'
    install_project "$target"
    mark_ready serial
    [[ $level != serial ]] || return 0
    check_launcher
    mark_ready mpi "$level"
}

mark_ready() {
    local level
    for level; do
        printf '%s\n' "$fingerprint" >"$venv/ready-$level"
    done
}

# A virtual environment holds absolute paths, so it does not survive a move.
venv_is_sound() {
    [[ ! -e $state/unfinished ]] && is_new_enough "$python" && "$python" -c 'import pip' 2>/dev/null &&
        [[ ! -f $venv/made-for || $(<"$venv/made-for") == "$root" ]]
}

is_new_enough() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

is_debian() {
    has apt-get && has dpkg-query
}

# Usage: imports_mpi PYTHON [FOLDERS], where FOLDERS take the place of PYTHONPATH. Starts no MPI.
imports_mpi() {
    PYTHONPATH=${2:-${PYTHONPATH:-}} "$1" -c 'import mpi4py, petsc4py.lib; petsc4py.lib.ImportPETSc()' 2>/dev/null
}

# Print each interpreter that is new enough, by its real path: past shims, links and virtual environments.
list_pythons() {
    local name
    for name in python3 /usr/bin/python3 python python3.{11..15}; do
        if is_new_enough "$name"; then
            "$name" -c 'import os, sys; print(os.path.realpath(sys._base_executable))'
        fi
    done
}

# Set `base` to a Python that has mpi4py and petsc4py, and `mpi_folders` to any path that it needs for them.
find_python_with_mpi() {
    has mpirun || return
    local candidates folder
    candidates=$(list_pythons)
    mpi_folders=
    while read -r base; do
        imports_mpi "$base" && return
    done <<<"$candidates"

    # Debian keeps petsc4py off the module path, and it needs Debian's numpy ahead of any that pip installed.
    # Another Python of the same version would load it too, but would then mix its own packages with Debian's.
    base=$(readlink -f /usr/bin/python3)
    is_new_enough "$base" || return
    for folder in /usr/lib/petscdir/*/*-real/lib/python3/dist-packages; do
        mpi_folders=$folder:/usr/lib/python3/dist-packages
        imports_mpi "$base" "$mpi_folders" && return
    done
    return 1
}

# Set `base` to the Python to build on, and `with_mpi` to whether it brings MPI. Installs what the level lacks.
choose_python() {
    with_mpi=true
    if find_python_with_mpi; then
        provide_pip
    elif [[ $1 == serial ]]; then
        with_mpi=false
        base=$(list_pythons | sed -n 1p)
        if [[ -z $base ]]; then
            if [[ -x /usr/bin/python3 ]] || ! is_debian; then
                fail "found no Python 3.11 or newer. Install one, and put it on PATH as python3"
            fi
            install_packages python3-venv
            base=$(list_pythons | sed -n 1p)
            [[ -n $base ]] || fail "this system's Python is older than 3.11. Put a newer one on PATH as python3"
        fi
        provide_pip
    else
        if ! is_debian || { [[ -x /usr/bin/python3 ]] && ! is_new_enough /usr/bin/python3; }; then
            explain_mpi
        fi
        install_packages "${debian_mpi_packages[@]}"
        find_python_with_mpi || explain_mpi
    fi
}

explain_mpi() {
    fail "several ranks need MPI, and mpi4py and petsc4py for Python 3.11 or newer. To install them:
  1. Install MPI, LAPACK and a C compiler:
       Debian, Ubuntu:  sudo apt-get install build-essential openmpi-bin libopenmpi-dev liblapack-dev
       Fedora, RHEL:    sudo dnf install gcc make openmpi-devel lapack-devel python3-devel; module load mpi
       macOS:           brew install open-mpi
       a cluster:       module load its compiler and MPI
  2. Build PETSc against them, which is slow:
       $(printf '%q' "$root/run/solve") --help
       $(printf '%q' "$python") -m pip install mpi4py petsc petsc4py
  3. Run this command again.
docs/clusters.md shows how to use a PETSc that is already there."
}

# Debian's Python comes without the module that puts pip into a virtual environment. A pip outside can do it too.
can_seed_pip() {
    "$base" -c 'import ensurepip' 2>/dev/null
}

provide_pip() {
    if can_seed_pip || "$base" -m pip --help 2>/dev/null | grep -e '--python ' >/dev/null; then
        return
    fi
    is_debian || fail "$base has neither ensurepip nor pip 22.3 or newer. Install this system's package of either"
    install_packages "$(basename "$base")-venv"
}

install_packages() {
    local as_root=() command=(apt-get install --yes --no-install-recommends "$@")
    if ((EUID != 0)); then
        as_root=(sudo)
    fi
    local shown="${as_root[*]:+sudo }apt-get update && ${as_root[*]:+sudo }${command[*]}"
    ((EUID == 0)) || has sudo ||
        fail "system packages are missing, and there is no sudo. Ask an administrator to run: ${shown//sudo /}"
    say "installing system packages with: $shown"
    # One unreachable source fails the update, though the others may hold all that we need.
    "${as_root[@]}" apt-get update --quiet || say "could not update every package list; trying with those at hand"
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive "${command[@]}" --quiet -o DPkg::Lock::Timeout=300 ||
        fail "could not install the system packages. Mend the fault above, or have an administrator run: $shown"
}

create_venv() {
    if [[ -e $venv && ! -f $venv/made-for && ! -e $state/unfinished ]]; then
        local kept
        kept=$(mktemp -d "$venv-kept-XXXX")
        say "$venv was made by other means and will not serve, so it moves into $kept"
        mv "$venv" "$kept"
    fi
    say "creating $venv from $base"
    touch "$state/unfinished"
    rm -rf "$venv"

    local options=()
    [[ $with_mpi == false ]] || options+=(--system-site-packages)
    can_seed_pip || options+=(--without-pip)
    "$base" -m venv ${options[@]+"${options[@]}"} "$venv" || fail "could not create $venv"
    printf '%s\n' "$root" >"$venv/made-for"
    can_seed_pip || "$base" -m pip --python "$python" install --quiet --ignore-installed pip ||
        fail "could not put pip into $venv. Check the network and pip's settings, then run the same command again"
    if [[ $with_mpi == true ]]; then
        PYTHONPATH=${mpi_folders:-${PYTHONPATH:-}} "$python" "$root/run/link_mpi.py" ||
            fail "could not link MPI's Python modules into $venv"
    fi
}

install_project() {
    local options=(--quiet --disable-pip-version-check)
    [[ ! -f $venv/constraints.txt ]] || options+=(--constraint "$venv/constraints.txt")
    say "installing parmfmfe and its dependencies into $venv"
    touch "$state/unfinished"
    rm -f "$venv"/ready-*
    if ! "$python" -m pip install "${options[@]}" --editable "$1"; then
        # pip stopped by itself, so it left no package half written.
        rm "$state/unfinished"
        fail "pip could not install the dependencies. Check the network and pip's settings, then run the same command again"
    fi
    # shellcheck disable=SC2016
    local hook='[ ! -f "$VIRTUAL_ENV/../run/openmpi.sh" ] || . "$VIRTUAL_ENV/../run/openmpi.sh"'
    grep -qxF "$hook" "$venv/bin/activate" || printf '\n%s\n' "$hook" >>"$venv/bin/activate"
    rm "$state/unfinished"
}

# The launcher of another MPI would start separate one-rank jobs.
check_launcher() {
    has mpirun || fail "found no mpirun. Load or install the MPI that mpi4py in $venv was built with"
    mpirun -n 2 "$python" -c '
from mpi4py import MPI
from petsc4py import PETSc
raise SystemExit(not MPI.COMM_WORLD.size == PETSc.COMM_WORLD.size == 2)' ||
        fail "$(command -v mpirun) could not start two ranks that mpi4py and PETSc both see. Put the mpirun of the MPI \
that they were built with first on PATH. 'run/solve doctor' shows what was found"
}

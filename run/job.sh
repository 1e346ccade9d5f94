# shellcheck shell=bash
# What the Slurm and PBS scripts share: resume where there is a checkpoint, and ask for one before time runs out.

# Usage: output_folder ARGUMENTS. Print the folder that `parmfmfe ARGUMENTS` writes to. The case comes first.
output_folder() {
    local folder previous='' argument
    folder=$(basename "$1")
    folder=results/${folder%.*}
    for argument; do
        if [[ $previous == --output ]]; then
            folder=$argument
        elif [[ $argument == --output=* ]]; then
            folder=${argument#--output=}
        fi
        previous=$argument
    done
    printf '%s\n' "$folder"
}

# Usage: signal_passing LAUNCHER. Print it, or the mpiexec beside an mpirun that is a shell script, as Intel's is.
# SIGUSR1 would kill such a script and leave the ranks running.
signal_passing() {
    local path
    path=$(command -v "$1") || path=$1
    if [[ $path == */mpirun && -x ${path%run}exec && $(head -c 2 "$path" | tr -d '\0') == '#!' ]]; then
        printf '%s\n' "${path%run}exec"
    else
        printf '%s\n' "$1"
    fi
}

# Usage: run_job LAUNCHER CASE [OPTIONS], where LAUNCHER is one string. Returns the solver's exit status.
run_job() {
    local launcher resume=() solver status=0 signalled=true
    read -ra launcher <<<"$1"
    shift
    if [[ $# == 0 || $1 == -* ]]; then
        echo "parmfmfe: the job needs a case as its first argument: see the top of the job script" >&2
        return 2
    fi
    launcher[0]=$(signal_passing "${launcher[0]}")
    if [[ -f $(output_folder "$@")/checkpoint.h5 ]]; then
        echo "parmfmfe: resuming from $(output_folder "$@")/checkpoint.h5" >&2
        resume=(--resume)
    fi

    # A shell acts on signals only while it waits, so the launcher runs in the background. The ranks ignore SIGUSR1
    # until time steps begin, or the warning would kill a steady solve that could still finish.
    "${launcher[@]}" sh -c 'trap "" USR1; exec "$@"' sh \
        "${PARMFMFE_PYTHON:-python}" -P -m parmfmfe "$@" ${resume[@]+"${resume[@]}"} &
    solver=$!
    # Launchers hand SIGUSR1 on to the ranks. On SIGTERM they kill them, too soon for a checkpoint.
    # qsig signals every process of a job, and SIGUSR1 would kill the shell above this one. All but this ignore SIGURG.
    trap 'signalled=true; kill -USR1 "$solver" 2>/dev/null || true' USR1 TERM URG
    while [[ $signalled == true ]]; do
        signalled=false
        status=0
        wait "$solver" || status=$?
    done
    return "$status"
}

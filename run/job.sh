# shellcheck shell=bash
# What the Slurm and PBS scripts share: resume where there is a checkpoint, and ask for one before time runs out.

# Usage: output_folder ARGUMENTS. Print the folder that `parmfmfe ARGUMENTS` writes to. The case comes first.
output_folder() {
    local folder previous='' argument
    folder=results/$(basename "$1" .toml)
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

# Usage: run_job LAUNCHER CASE [OPTIONS], where LAUNCHER is one string. Returns the solver's exit status.
run_job() {
    local launcher resume=() solver status=0 signalled=true
    read -ra launcher <<<"$1"
    shift
    if [[ $# == 0 || $1 == -* ]]; then
        echo "parmfmfe: the job needs a case as its first argument: see the top of the job script" >&2
        return 2
    fi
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
    trap 'signalled=true; kill -USR1 "$solver" 2>/dev/null || true' USR1 TERM
    while [[ $signalled == true ]]; do
        signalled=false
        status=0
        wait "$solver" || status=$?
    done
    return "$status"
}

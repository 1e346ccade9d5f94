#!/usr/bin/env bash
# Solve a case under Slurm. Submit it from the case's folder, with the environment that holds parmfmfe active:
#   export PARMFMFE_HOME=/path/to/checkout
#   sbatch --nodes 4 --ntasks-per-node 64 --time 2:00:00 "$PARMFMFE_HOME/run/job.slurm" CASE [OPTIONS]
# A transient run writes a checkpoint five minutes before the time limit. Submit the same line again to go on.
#SBATCH --job-name=parmfmfe
#SBATCH --output=parmfmfe-%j.log
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@300
set -euo pipefail

# Load the cluster's modules here, if the job does not inherit them.

# Slurm runs a copy of this file, so only a variable can say where the rest is. The checkout's own .venv will do.
# shellcheck source=run/job.sh
. "${PARMFMFE_HOME:-${VIRTUAL_ENV:?set PARMFMFE_HOME to the checkout of parmfmfe}/..}/run/job.sh"

# mpirun takes the number of ranks and their nodes from the allocation.
run_job "${PARMFMFE_LAUNCHER:-mpirun}" "$@"

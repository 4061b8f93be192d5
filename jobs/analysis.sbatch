#!/bin/bash
# One analysis on several nodes, which requeues itself until it has converged:
#     sbatch jobs/analysis.sbatch RUN.toml DIR
# Load MPI and activate hpcpta's environment first. Give the run file chains x ranks_per_chain = ntasks.
#SBATCH --job-name=hpcpta
#SBATCH --nodes=4
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=2G
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# The signal comes to this shell, which passes it on. hpcpta then saves, and exits with 75.
trap 'kill -USR1 "$job"' USR1
mpirun hpcpta run "${1:?give a run file}" -o "${2:?give an output folder}" &
job=$!
while wait "$job"; status=$?; kill -0 "$job" 2>/dev/null; do :; done
if [ "$status" -gt 128 ]; then wait "$job"; status=$?; fi

if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"

#!/bin/bash
# A job array that takes one run file to each task, with the results in DIR/<its name>:
#     sbatch --array=0-2 jobs/array.sbatch DIR jobs/paper_{white,lorentzian,power_law}.toml
# For a parameter study, `hpcpta submit STUDY.toml -o DIR` writes the array.
#SBATCH --job-name=hpcpta
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

files=("${@:2}")
file=${files[SLURM_ARRAY_TASK_ID]:?there are more tasks than run files}
out=$1/$(basename "$file" .toml)

# The supervisor has the ranks save when SLURM warns it, and requeues the task. It needs the exec to get the warning.
exec hpcpta supervise -o "$out" -- mpirun hpcpta run "$file" -o "$out"

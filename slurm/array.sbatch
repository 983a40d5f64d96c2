#!/bin/bash
# Simulation as a job array: independent tasks fill one table, with no MPI.
#   sbatch [OPTIONS] --array=1-N array.sbatch JOB TABLE [HPCABC OPTIONS]
# To infer when all tasks are done, pass the array's job id to:
#   sbatch --dependency=afterok:ID --kill-on-invalid-dep=yes infer.sbatch TABLE OBSERVED OUT
# Load your MPI module and activate hpcabc's environment first.
#SBATCH --job-name=hpcabc
#SBATCH --array=1-10
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
# A job that is submitted from inside another would inherit that one's cores and size.
unset "${!SLURM_CPU_BIND@}" "${!SLURM_MEM_BIND@}" "${!SLURM_STEP@}" "${!SLURM_PTY@}" "${!PMI_@}"

usage="usage: sbatch --array=1-N array.sbatch JOB TABLE"
job=${1:?$usage}
table=${2:?$usage}
shift 2
hpcabc=(hpcabc)
work=(simulate "$job" --table "$table" "$@")
watched=$table
# To redo a few tasks, submit only those, with HPCABC_PARTS set to the first array's size.
part=(--part "$SLURM_ARRAY_TASK_ID/${HPCABC_PARTS:-$SLURM_ARRAY_TASK_COUNT}")

# A USR1 for the whole job stops the ranks; this shell must outlive it to requeue.
trap : USR1
before=$("${hpcabc[@]}" progress "$watched" "${part[@]}")
srun --mpi=none --export=ALL --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${hpcabc[@]}" "${work[@]}" "${part[@]}"
status=$?

# 75 means stopped cleanly: the same command resumes.
((status == 75)) || exit "$status"
if ((${SLURM_RESTART_COUNT:-0} >= ${HPCABC_MAX_REQUEUES:-20})); then
    echo "Not requeued: the limit on requeues is reached. Submit again to go on." >&2
elif [[ $("${hpcabc[@]}" progress "$watched" "${part[@]}") == "$before" ]]; then
    echo "Not requeued: this start finished nothing. Ask for more time." >&2
else
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit 75

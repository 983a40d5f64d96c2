#!/bin/bash
# The whole pipeline as one MPI job, which requeues itself until it is done.
#   sbatch [OPTIONS] pipeline.sbatch JOB OUT [HPCABC OPTIONS]
# Load your MPI module and activate hpcabc's environment first.
#SBATCH --job-name=hpcabc
#SBATCH --nodes=2
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
# A job that is submitted from inside another would inherit that one's cores and size.
unset "${!SLURM_CPU_BIND@}" "${!SLURM_MEM_BIND@}" "${!SLURM_STEP@}" "${!SLURM_PTY@}" "${!PMI_@}"

usage="usage: sbatch pipeline.sbatch JOB OUT"
job=${1:?$usage}
out=${2:?$usage}
shift 2
hpcabc=(hpcabc)
work=(run "$job" --out "$out" "$@")
watched=$out

# A USR1 for the whole job stops the ranks; this shell must outlive it to requeue.
trap : USR1
before=$("${hpcabc[@]}" progress "$watched")
mpi=${HPCABC_MPI:-$("${hpcabc[@]}" mpi-plugin)} || exit
srun --mpi="$mpi" --export=ALL --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${hpcabc[@]}" "${work[@]}"
status=$?

# 75 means stopped cleanly: the same command resumes.
((status == 75)) || exit "$status"
if ((${SLURM_RESTART_COUNT:-0} >= ${HPCABC_MAX_REQUEUES:-20})); then
    echo "Not requeued: the limit on requeues is reached. Submit again to go on." >&2
elif [[ $("${hpcabc[@]}" progress "$watched") == "$before" ]]; then
    echo "Not requeued: this start finished nothing. Ask for more time." >&2
else
    scontrol requeue "$SLURM_JOB_ID"
fi
exit 75

#!/bin/bash
#SBATCH --job-name=hpc-ldm-check
#SBATCH --output=%x-%j.log
#SBATCH --time=10
#
# sbatch [RESOURCES] jobs/check.slurm [CONFIG DATA] [--data DATA] [--set SETTING] [--device DEVICE]

# $0 is only Slurm's copy of this script.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/check\.slurm.*|\1|p' | head -1)
[ -f "$jobs/common.sh" ] || jobs=$SLURM_SUBMIT_DIR/jobs
source "$jobs/common.sh" || exit

take_arguments config data -- "$@"
take_flag --data data
take_flag --device device
warn_of_starved_gpus

status=0
each=$((cores > 1 ? 2 : 1))
if ! has_mpi4py; then
  echo "MPI absent: without mpi4py, one node generates. \`make install\` adds it."
elif find_launcher "$each"; then
  echo "MPI ok: $((nodes * each)) rank(s) find each other under ${launcher[*]}"
else
  status=1
  echo "MPI FAILED: $(why_no_launcher)"
fi

# The ranks report a failed check in a line, because torchrun would bury an exit code under its own traceback.
prepare_torchrun
codes=(0 0)
"${torchrun[@]}" -m hpc_ldm.checking ${config:+"$config"} ${data:+--data "$data"} "${flags[@]}" |
  while IFS= read -r line || exit "$status"; do
    printf '%s\n' "$line"
    [[ $line != *' FAILED: '* ]] || status=1
  done || codes=("${PIPESTATUS[@]}")

if ((codes[0] != 0)); then
  echo "The checks did not end. If no error above says why, the ranks may not reach each other: name the network in" \
    "NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME in $site, or set NCCL_DEBUG=INFO there for details."
elif ((codes[1] != 0)); then
  echo "A check failed."
else
  echo "All checks passed, in $SECONDS s."
  exit 0
fi
exit 1

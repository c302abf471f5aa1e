# What the three job scripts share. They source it with $jobs set to this folder.

# A site's modules and variables. They may read unset variables, so this comes before `set -u`.
site=${HPC_LDM_SITE:-$jobs/site.sh}
if [ -n "${HPC_LDM_SITE:-}" ] || [ -f "$site" ]; then source "$site" || exit; fi
set -euo pipefail

command -v hpc-ldm >/dev/null || PATH=$jobs/../.venv/bin:$PATH
command -v hpc-ldm >/dev/null || { echo "error: hpc-ldm is not installed. Run make install, or load it in $site." >&2; exit 2; }

nodes=$SLURM_JOB_NUM_NODES
cores=$(tr , '\n' <<<"$SLURM_JOB_CPUS_PER_NODE" | cut -d'(' -f1 | sort -n | head -1)  # of the smallest node
# Each step lays out its own tasks on the allocation.
unset SLURM_NTASKS SLURM_NPROCS SLURM_NTASKS_PER_NODE SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK SRUN_CPUS_PER_TASK
on_each_node=(--nodes="$nodes" --ntasks="$nodes" --ntasks-per-node=1 --cpus-per-task="$cores")
port=$((20000 + SLURM_JOB_ID % 10000))  # two jobs may share a node

value_of() { grep -oP -m1 "\b$1=\K\S+"; }
job_value() { scontrol show job "$SLURM_JOB_ID" | value_of "$1"; }
address_of() { scontrol show node "$1" | value_of NodeAddr; }  # a node's name need not resolve
first_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)

# NAME... -- ARGUMENT...: leading arguments that are not flags go into the NAMEs, and the rest into $flags.
take_arguments() {
  local names=()
  while [ "$1" != -- ]; do names+=("$1") && shift; done
  shift
  for name in "${names[@]}"; do
    if [ $# -gt 0 ] && [[ $1 != -* ]]; then printf -v "$name" %s "$1" && shift; else printf -v "$name" ''; fi
  done
  flags=("$@")
}

export HPC_LDM_STOP_FILE=$PWD/.hpc-ldm-stop-$SLURM_JOB_ID
cleanups=('rm -f "$HPC_LDM_STOP_FILE"')
trap 'for cleanup in "${cleanups[@]}"; do eval "$cleanup" || true; done' EXIT
rm -f "$HPC_LDM_STOP_FILE"
asked_to_stop=
ask_to_stop() { asked_to_stop=yes && touch "$HPC_LDM_STOP_FILE"; }
trap ask_to_stop USR1 TERM

requeue() {
  local most=${HPC_LDM_MOST_REQUEUES:-50}
  # Slurm has already cancelled a job that is not running, or requeues it itself.
  [ "$(job_value JobState)" = RUNNING ] || exit 1
  if [ "${SLURM_RESTART_COUNT:-0}" -ge "$most" ]; then
    echo "error: The job was requeued $most times (HPC_LDM_MOST_REQUEUES). Submit it again to go on." >&2
    exit 1
  fi
  echo "Requeueing job $SLURM_JOB_ID." >&2
  rm -f "$HPC_LDM_STOP_FILE"
  trap - TERM
  scontrol requeue "$SLURM_JOB_ID"
  sleep 60 & wait  # Slurm ends this script, which must not look finished first
  exit 1
}

# Runs a command that saves its work when it finds the stop file, or with `--kill` one that loses little.
# Only a background command lets the shell take signals.
run_or_requeue() {
  local kills= killed= status
  if [ "$1" = --kill ]; then kills=yes && shift; fi
  "$@" &
  local child=$!
  while true; do
    if [ -n "$kills" ] && [ -n "$asked_to_stop" ]; then kill "$child" 2>/dev/null && killed=yes; fi
    status=0 && wait "$child" || status=$?
    if ! kill -0 "$child" 2>/dev/null; then
      status=0 && wait "$child" || status=$?  # the first wait may have returned the signal's number
      break
    fi
  done
  if [ -s "$HPC_LDM_STOP_FILE" ]; then requeue; fi
  if [ "$status" != 0 ]; then
    if [ -n "$killed" ] || [[ $(job_value PreemptTime) == [0-9]* ]]; then requeue; fi
    exit "$status"
  fi
}

# CONFIG DATA [FLAG...], with one rank on each core.
generate() {
  local command=(hpc-ldm generate "$1" --out "$2" "${@:3}")
  if ! python -c 'import mpi4py' 2>/dev/null; then
    run_or_requeue --kill srun --nodes=1 --ntasks=1 --cpus-per-task="$cores" "${command[@]}" --workers "$cores"
    return
  fi
  if scontrol show config | grep -P '^MpiDefault\s+= (none|\(null\))' >/dev/null; then
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2}
  fi
  run_or_requeue --kill srun --kill-on-bad-exit --ntasks=$((nodes * cores)) --ntasks-per-node="$cores" \
    --cpus-per-task=1 "${command[@]}"
}

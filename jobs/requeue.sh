# How a job saves its work and requeues itself before its time limit, or when it is pre-empted.

export HPC_LDM_STOP_FILE=$PWD/.hpc-ldm-stop-$SLURM_JOB_ID
cleanups=('rm -f "$HPC_LDM_STOP_FILE"')
trap 'for cleanup in "${cleanups[@]}"; do eval "$cleanup" || true; done' EXIT
rm -f "$HPC_LDM_STOP_FILE"
asked_to_stop=
ask_to_stop() { asked_to_stop=yes && touch "$HPC_LDM_STOP_FILE"; }
trap ask_to_stop USR1 USR2 TERM

requeue() {
  local most=${HPC_LDM_MOST_REQUEUES:-50}
  # Slurm has already cancelled a job that is not running, or requeues it itself.
  [ "$(job_value JobState)" = RUNNING ] || exit 1
  if [ "${SLURM_RESTART_COUNT:-0}" -ge "$most" ]; then
    echo "error: The job was requeued $most times (HPC_LDM_MOST_REQUEUES). Submit it again to go on." >&2
    exit 1
  fi
  echo "Requeueing job $this_job." >&2
  rm -f "$HPC_LDM_STOP_FILE"
  trap - TERM
  scontrol requeue "$this_job" || exit 1
  sleep 60 & wait  # Slurm ends this script, which must not look finished first.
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
      status=0 && wait "$child" || status=$?  # The first wait may have returned the signal's number.
      break
    fi
  done
  if [ -s "$HPC_LDM_STOP_FILE" ]; then requeue; fi
  if [ "$status" != 0 ]; then
    # A warning that goes to the steps, and not to this script, ends those that have nothing to save.
    local signal=
    ((status <= 128)) || signal=$(kill -l "$status" 2>/dev/null) || true
    if [ -n "$killed" ] || [[ $signal == USR[12] || $(job_value PreemptTime) == [0-9]* ]]; then requeue; fi
  fi
  return "$status"
}

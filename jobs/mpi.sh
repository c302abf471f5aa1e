# How MPI ranks start in this job. MPICH speaks PMI-2 and Open MPI 5 only PMIx, and Slurm may have either or both.

has_mpi4py() { python -c 'import mpi4py' 2>/dev/null; }

# RANKS: sets $launcher to a command that starts so many on each node, or fails if MPI joins those of none.
find_launcher() {
  local total=$((nodes * $1)) plugin plugins
  local srun=(srun --kill-on-bad-exit --ntasks="$total" --ntasks-per-node="$1" --cpus-per-task=1 "${with_gpus[@]}")
  plugins=$(srun --mpi=list 2>&1 | grep -owE 'pmi2|pmix|cray_shasta' | sort -u) || true
  if [ -n "${SLURM_MPI_TYPE:-}" ]; then
    launcher=("${srun[@]}") && joins "$total"
    return
  fi
  # The site's default comes first.
  for plugin in $(scontrol show config | grep -oP '^MpiDefault\s+= \K(?!none)\w+') $plugins; do
    [[ $plugin != cray_shasta || -d /opt/cray ]] || continue
    launcher=("${srun[@]}" --mpi="$plugin") && joins "$total" && return
  done
  # An mpiexec starts a daemon on each node with srun, which must not copy the job's request. One node needs none.
  local variables=(SLURM_GRES=none SLURM_OVERLAP=1 SLURM_WHOLE=1)
  ((nodes > 1)) || variables=(HYDRA_RMK=user HYDRA_LAUNCHER=fork {OMPI,PRTE}_MCA_{ras,plm}=^slurm)
  local spread=(-ppn "$1")
  if mpiexec --version 2>&1 | grep -qE 'Open MPI|OpenRTE'; then
    spread=(--map-by "ppr:$1:node:oversubscribe" --bind-to none)
  fi
  launcher=(env "${variables[@]}" mpiexec -n "$total" "${spread[@]}") && joins "$total"
}

# Tells whether $launcher starts one world of so many ranks, and keeps what it printed in $mpi_output.
joins() {
  local program="from mpi4py import MPI; assert MPI.COMM_WORLD.allreduce(1) == $1, 'The ranks do not find each other.'"
  mpi_output=$(timeout --kill-after=10 120 "${launcher[@]}" python -c "$program" 2>&1 </dev/null | tr -d '\0')
}

why_no_launcher() {
  echo "MPI does not join the ranks of srun or mpiexec. Load the MPI that mpi4py was built for in $site, or set" \
    "SLURM_MPI_TYPE there to one of \`srun --mpi=list\`. The last attempt said:" \
    "$(grep -v '^-*$' <<<"$mpi_output" | tail -12)"
}

# CONFIG DATA [FLAG...], with one rank on each core, or else with processes on one node.
generate() {
  local command=(hpc-ldm generate "$1" --out "$2" "${@:3}")
  ((gpus == 0)) || warn "The $gpus GPU(s) stay idle until $2 is generated, unless your own solver uses them."
  if ! has_mpi4py; then
    ((nodes == 1)) || warn "Without mpi4py, only one of the $nodes nodes generates. \`make install\` adds it."
  elif ((nodes * cores > 1)); then
    if find_launcher "$cores"; then
      run_or_requeue --kill "${launcher[@]}" "${command[@]}"
      return
    fi
    warn "One node generates, without MPI. $(why_no_launcher)"
  fi
  ((cores == 1)) || command+=(--workers "$cores")
  choose_node "$first_node"
  run_or_requeue --kill srun "${on_node[@]}" "${command[@]}"
}

#!/bin/bash
#SBATCH --job-name=hpc-ldm-train
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#
# sbatch [RESOURCES] jobs/train.slurm [CONFIG [DATA [RUN]]] [FLAGS of hpc-ldm train]

# $0 is only Slurm's copy of this script.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/train\.slurm.*|\1|p')
source "${jobs:=$SLURM_SUBMIT_DIR/jobs}/common.sh" || exit

take_arguments config data run -- "$@"
: "${config:=burgers}" "${data:=data/$(basename "$config" .toml)}" "${run:=runs/$(basename "$config" .toml)}"

if [ ! -f "$data/manifest.json" ]; then
  overrides=()
  for index in "${!flags[@]}"; do
    case ${flags[index]} in
      --set) overrides+=("${flags[@]:index:2}") ;;
      --set=*) overrides+=("${flags[index]}") ;;
    esac
  done
  generate "$config" "$data" "${overrides[@]}"
fi

# One rank for each GPU of the node, or else one rank with all its cores.
on_node='
  gpus=${SLURM_GPUS_ON_NODE:-0}
  [ "$gpus" -gt 0 ] && ranks=$gpus device=cuda || ranks=1 device=cpu
  export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$((($0 + ranks - 1) / ranks))}
  exec torchrun --node-rank="$SLURM_NODEID" --nproc-per-node="$ranks" "$@" --device "$device"'
run_or_requeue srun --kill-on-bad-exit --mpi=none "${on_each_node[@]}" bash -c "$on_node" "$cores" \
  --nnodes="$nodes" --master-addr="$(address_of "$first_node")" --master-port="$port" \
  -m hpc_ldm train "$config" --data "$data" --out "$run" "${flags[@]}"

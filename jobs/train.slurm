#!/bin/bash
#SBATCH --job-name=hpc-ldm-train
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#
# sbatch [RESOURCES] jobs/train.slurm [CONFIG [DATA [RUN]]] [FLAGS of hpc-ldm train]

# $0 is only Slurm's copy of this script.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/train\.slurm.*|\1|p' | head -1)
[ -f "$jobs/common.sh" ] || jobs=$SLURM_SUBMIT_DIR/jobs
source "$jobs/common.sh" || exit

take_arguments config data run -- "$@"
take_flag --data data
take_flag --out run
take_flag --device device
[ -n "$data" ] || : "${config:=burgers}" "${data:=data/$(basename "$config" .toml)}"
: "${run:=runs/$(basename "${config:-$data}" .toml)${array_task:+-$array_task}}"
warn_of_starved_gpus

overrides=()
for index in "${!flags[@]}"; do
  case ${flags[index]} in
    --set) overrides+=("${flags[@]:index:2}") ;;
    --set=*) overrides+=("${flags[index]}") ;;
  esac
done
[ -z "$config" ] || ensure_data "$config" "$data" "${overrides[@]}"

prepare_torchrun
run_or_requeue "${torchrun[@]}" -m hpc_ldm train ${config:+"$config"} --data "$data" --out "$run" "${flags[@]}"

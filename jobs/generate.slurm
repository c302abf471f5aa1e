#!/bin/bash
#SBATCH --job-name=hpc-ldm-generate
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#
# sbatch [RESOURCES] jobs/generate.slurm [CONFIG [DATA]] [FLAGS of hpc-ldm generate]

# $0 is only Slurm's copy of this script.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/generate\.slurm.*|\1|p' | head -1)
[ -f "$jobs/common.sh" ] || jobs=$SLURM_SUBMIT_DIR/jobs
source "$jobs/common.sh" || exit

take_arguments config data -- "$@"
take_flag --out data
: "${config:=burgers}" "${data:=data/$(basename "$config" .toml)}"
generate "$config" "$data" "${flags[@]}"

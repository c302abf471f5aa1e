#!/bin/bash
#SBATCH --job-name=hpc-ldm-tune
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#
# sbatch [RESOURCES] jobs/tune.slurm [SWEEP [DATA [OUT]]] [FLAGS of hpc-ldm tune]

# $0 is only Slurm's copy of this script.
jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/tune\.slurm.*|\1|p' | head -1)
[ -f "$jobs/common.sh" ] || jobs=$SLURM_SUBMIT_DIR/jobs
source "$jobs/common.sh" || exit

take_arguments sweep data out -- "$@"
take_flag --data data
take_flag --out out
: "${sweep:=$jobs/../tuning/burgers.toml}"
: "${data:=data/$(basename "$sweep" .toml)}"
: "${out:=runs/tune-$(basename "$sweep" .toml)${array_task:+-$array_task}}"
tune=(hpc-ldm tune "$sweep" --data "$data" --out "$out" "${flags[@]}")
warn_of_starved_gpus

if [ "$nodes" = 1 ]; then
  run_or_requeue srun "${on_each_node[@]}" bash "$jobs/node.sh" "${tune[@]}"
  exit
fi

# A home for this job's Ray, which every node sees and only the user can read. It holds the token, and the file
# without which Ray asks cloud providers' metadata addresses where it runs.
ray_home=$(mktemp -d "$PWD/.hpc-ldm-ray-$SLURM_JOB_ID.XXXXXX")
ray_files=/tmp/hpc-ldm-ray-$SLURM_JOB_ID  # Ray's socket paths must be short
cleanups+=(
  'kill "${ray_steps[@]}" 2>/dev/null; wait'
  'rm -rf "$ray_home" "$ray_files"'
  'srun --quiet --overlap "${on_each_node[@]}" rm -rf "$ray_files" 2>/dev/null'
)
echo '{}' >"$ray_home/ray_bootstrap_config.yaml"
python -c 'import secrets; print(secrets.token_hex(32))' >"$ray_home/token"
PYTHONUSERBASE=$(python -c 'import site; print(site.getuserbase())')
export PYTHONUSERBASE RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=$ray_home/token RAY_USAGE_STATS_ENABLED=0 RAY_worker_niceness=0
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache} HOME=$ray_home

head=$(address_of "$first_node"):$port
declare -A ray_steps

start_ray() {  # NODE FLAG...
  choose_node "$1"
  PYTHONUNBUFFERED=1 srun "${on_node[@]}" bash "$jobs/node.sh" ray "${@:2}" \
    --node-ip-address="$(address_of "$1")" --num-cpus="$cores" --object-store-memory=100000000 \
    --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 &>"$ray_home/$1.log" &
  ray_steps[$1]=$!
}

await_ray() {
  for node in "${!ray_steps[@]}"; do
    until grep -qs 'Ray runtime started' "$ray_home/$node.log"; do
      kill -0 "${ray_steps[$node]}" 2>/dev/null || { echo "error: Ray did not start on $node:"; cat "$ray_home/$node.log"; exit 1; } >&2
      sleep 0.5
    done
  done
}

start_ray "$first_node" --head --port="$port" --include-dashboard=false --temp-dir="$ray_files"
await_ray
for node in "${node_names[@]:1}"; do start_ray "$node" --address="$head"; done
await_ray
run_or_requeue "${tune[@]}" --address "$head"

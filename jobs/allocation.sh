# What Slurm has given this job, whichever flags asked for it, and the srun flags that hand all of it to a step.

value_of() { grep -oP -m1 "\b$1=\K\S+"; }
address_of() { scontrol show node "$1" | value_of NodeAddr; }  # A node's name need not resolve.

# The last task of an array has the array's own id, which stands for every task.
array_task=${SLURM_ARRAY_TASK_ID:-}
this_job=${array_task:+${SLURM_ARRAY_JOB_ID}_$array_task}
: "${this_job:=$SLURM_JOB_ID}"
job_value() { scontrol show job "$this_job" | value_of "$1"; }

mapfile -t node_names < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
nodes=${#node_names[@]}
first_node=${node_names[0]}
cores=$(tr , '\n' <<<"$SLURM_JOB_CPUS_PER_NODE" | cut -d'(' -f1 | sort -n | sed -n 1p)  # The smallest node has these.
port=$((20000 + SLURM_JOB_ID % 10000))  # Two jobs may share a node.

# Only these details hold for every way of asking. A line is like "Nodes=n[1-2] ... GRES=gpu:a100:4(IDX:0-3)".
declare -A gpus_on
for node in "${node_names[@]}"; do gpus_on[$node]=${SLURM_GPUS_ON_NODE:-0}; done
while read -r group details; do
  count=$(grep -oP '[=,](gres[:/])?gpu(:[^:(,]+)?:\K\d+(?=[(,]|$)' <<<"$details" | paste -sd+) || true
  for node in $(scontrol show hostnames "${group#*=}"); do gpus_on[$node]=$((count)); done
done < <(scontrol --details show job "$this_job" | grep -P '^\s+Nodes=.* GRES=')
gpus=$(($(IFS=+ && echo "${gpus_on[*]}")))
most_gpus=$(printf '%s\n' "${gpus_on[@]}" | sort -n | tail -1)

# Each step lays out its own tasks and GPUs. srun would take sbatch's flags from these variables.
unset "${!SLURM_NTASKS@}" "${!SLURM_GPUS@}" SLURM_NPROCS SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK SLURM_CPUS_PER_GPU \
  SLURM_MEM_PER_GPU SLURM_GRES SLURM_GRES_FLAGS SLURM_GPU_BIND SLURM_TRES_BIND SLURM_TRES_PER_TASK
unset "${!PMI_@}" PMIX_RANK PMIX_NAMESPACE SLURM_STEP_NUM_TASKS  # A job that is submitted from a step inherits these.
export SLURM_EXPORT_ENV=ALL  # sbatch's --export would otherwise leave a step without its path.

# A step that names no GPUs copies the job's request, which may be one for each task, or none under --exclusive.
if ((gpus == 0)); then
  with_gpus=()
elif ((gpus == nodes * most_gpus)); then
  with_gpus=(--gpus-per-node="$most_gpus")
else
  with_gpus=(--gpus="$gpus")
fi
on_each_node=(--mpi=none --nodes="$nodes" --ntasks="$nodes" --ntasks-per-node=1 --cpus-per-task="$cores" "${with_gpus[@]}")

# NODE: sets $on_node to the flags of one task that has all of that node.
choose_node() {
  on_node=(--mpi=none --nodes=1 --ntasks=1 --nodelist="$1" --cpus-per-task="$cores")
  ((gpus_on[$1] == 0)) || on_node+=(--gpus="${gpus_on[$1]}")  # Slurm refuses --gpus-per-node where nodes differ.
}

echo "Job $this_job has $nodes node(s) with $cores core(s) each, and $gpus GPU(s) from Slurm." >&2

# A process with PyTorch and a GPU's libraries takes about 2 GiB before it holds any data.
warn_of_starved_gpus() {
  local megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cores))}
  ((cores >= most_gpus)) ||
    warn "$most_gpus GPUs share $cores core(s), and will mostly wait for them. Add --cpus-per-gpu=4 to sbatch."
  ((megabytes == 0 || megabytes >= 3000 * most_gpus)) ||
    warn "$most_gpus GPU(s) share $megabytes MB of memory, so Slurm may kill the job. Add --mem-per-gpu=8G to sbatch."
}

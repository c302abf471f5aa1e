# The one task of a step on each node, which hands that node's GPUs to torchrun or to Ray.
#
# bash node.sh torchrun DEVICE CORES ARGUMENT...
# bash node.sh ray ARGUMENT...
# bash node.sh hpc-ldm ARGUMENT...
set -euo pipefail

node=${SLURMD_NODENAME:-$HOSTNAME}
entries() { tr , '\n' <<<"$1" | grep -cvE '^(|-1|NoDevFiles)$' || true; }

# Counts the GPUs that this task could open, whether or not they are the job's.
visible_gpus() {
  for name in HIP_VISIBLE_DEVICES CUDA_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES; do
    [ -z "${!name+set}" ] || { entries "${!name}" && return; }
  done
  { nvidia-smi --list-gpus || rocm-smi --showid --csv; } 2>/dev/null | grep -cE '^(GPU |card)[0-9]' || true
}

if [ -n "${SLURM_GPUS_ON_NODE:-}" ]; then
  gpus=$SLURM_GPUS_ON_NODE
elif [ -z "${SLURM_SHARDS_ON_NODE:-}" ] && scontrol show node "$node" | grep -P '\bGres=\S*gpu' >/dev/null; then
  gpus=0  # The node's GPUs belong to the jobs that have asked for them.
else
  gpus=$(visible_gpus)
fi

# HIP numbers the GPUs that Slurm's ROCR_VISIBLE_DEVICES leaves from zero, and Ray insists on HIP's own variable.
if [ -n "${ROCR_VISIBLE_DEVICES+set}" ] && [ -z "${HIP_VISIBLE_DEVICES+set}" ]; then
  HIP_VISIBLE_DEVICES=$(seq -s, 0 $(($(entries "$ROCR_VISIBLE_DEVICES") - 1)))
  export HIP_VISIBLE_DEVICES
fi

trap '' USR1 USR2  # Either would end torchrun or Ray before the work is saved.
if [ "$1" = ray ]; then exec ray start --block --num-gpus="$gpus" "${@:2}"; fi
if [ "$1" = hpc-ldm ]; then exec "$@"; fi

device=$2
cores=$3
ranks=1
if [ "$device" = cuda ] && ((gpus == 0)); then gpus=$(visible_gpus); fi
if [ "$device" = auto ]; then ((gpus > 0)) && device=cuda || device=cpu; fi
if [ "$device" = cuda ] && ((gpus > 0)); then ranks=$gpus; fi

if [ "$device" = cpu ]; then
  echo "$node: one rank on the CPUs."
  ((gpus > 0)) || echo "$node: the job has no GPU here. sbatch asks for some with --gpus-per-node=N."
  idle=$gpus
else
  echo "$node: $ranks rank(s), each on a GPU."
  idle=$((gpus - ranks))
fi >&2
((idle <= 0)) || echo "warning: $node: --device $device leaves $idle GPU(s) idle." >&2
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$(((cores + ranks - 1) / ranks))}
exec torchrun --node-rank="$SLURM_NODEID" --nproc-per-node="$ranks" "${@:4}" --device "$device"

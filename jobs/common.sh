# What the job scripts share. They source it with $jobs set to this folder.

# A site's modules and variables. They may read unset variables, so this comes before `set -u`.
site=${HPC_LDM_SITE:-$jobs/site.sh}
if [ -n "${HPC_LDM_SITE:-}" ] || [ -f "$site" ]; then source "$site" || exit; fi
set -euo pipefail

warn() { echo "warning: $*" >&2; }
fail() { echo "error: $*" >&2 && exit 2; }

command -v hpc-ldm >/dev/null || PATH=$jobs/../.venv/bin:$PATH
command -v hpc-ldm >/dev/null || fail "hpc-ldm is not installed. Run make install, or load it in $site."

source "$jobs/allocation.sh"
source "$jobs/requeue.sh"
source "$jobs/mpi.sh"
device=

# NAME... -- ARGUMENT...: leading arguments that are not flags go into the NAMEs, and the rest into $flags.
# In a job array, %a stands for the task's number.
take_arguments() {
  local names=()
  while [ "$1" != -- ]; do names+=("$1") && shift; done
  shift
  [ -z "$array_task" ] || set -- "${@//%a/$array_task}"
  for name in "${names[@]}"; do
    if [ $# -gt 0 ] && [[ $1 != -* ]]; then printf -v "$name" %s "$1" && shift; else printf -v "$name" ''; fi
  done
  flags=("$@")
}

# FLAG NAME: moves the value of a flag that the script gives itself from $flags into NAME.
take_flag() {
  local flag=$1 name=$2
  set -- "${flags[@]}"
  flags=()
  while [ $# -gt 0 ]; do
    case $1 in
      "$flag") [ $# -gt 1 ] || fail "$flag needs a value." && printf -v "$name" %s "$2" && shift ;;
      "$flag"=*) printf -v "$name" %s "${1#*=}" ;;
      *) flags+=("$1") ;;
    esac
    shift
  done
}

# Sets $torchrun to a command that starts one on each node, with a rank for each GPU or else one on all its cores.
prepare_torchrun() {
  torchrun=(srun --kill-on-bad-exit "${on_each_node[@]}" bash "$jobs/node.sh" torchrun "${device:-auto}" "$cores"
    --nnodes="$nodes" --master-addr="$(address_of "$first_node")" --master-port="$port")
}

# CONFIG DATA [FLAG...]: generates the dataset, unless it is there or another job is about to finish it.
ensure_data() {
  until [ -f "$2/manifest.json" ]; do
    generate "$@" && return
    local status=$? waited=0
    [ -f "$2/manifest.json" ] || is_claimed_by_another "$2" || exit "$status"
    echo "Waiting for the job that generates $2." >&2
    # The next attempt takes the folder over if that job has died.
    while is_claimed_by_another "$2" && ((waited++ < 300)); do
      [ -z "$asked_to_stop" ] || requeue
      sleep 1
    done
  done
}

is_claimed_by_another() { [ -n "$(grep -sL "\"number\": \"$SLURM_JOB_ID\"" "$1"/claim-*.json)" ]; }

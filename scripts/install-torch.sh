#!/usr/bin/env bash
# Installs the pinned torch into a virtual environment. Linux's default build brings gigabytes of CUDA,
# so a machine without a GPU gets the CPU build. GPU=1 asks for the default, as on a cluster's login node.
set -euo pipefail

venv=${1:?usage: install-torch.sh VENV}
pins=$(dirname "$0")/../constraints.txt
torch=$(grep '^torch==' "$pins")
install() { "$venv/bin/python" -m pip install --quiet --constraint "$pins" "$@"; }

if [ "$(uname)" = Linux ] && [ "${GPU:-0}" = 0 ] && ! nvidia-smi --list-gpus >/dev/null 2>&1; then
  install "$torch+cpu" 2>/dev/null && exit
  install --no-deps --retries 1 --index-url https://download.pytorch.org/whl/cpu "$torch+cpu" ||
    echo "The CPU build of torch is out of reach, so the default build is installed." >&2
fi
install "$torch"

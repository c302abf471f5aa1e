#!/usr/bin/env bash
# Installs the pinned torch into a virtual environment, in the build that GPU names, and replaces any other.
# Without GPU, a build that is there stays, and a machine without a GPU is spared gigabytes of CUDA.
set -euo pipefail

venv=${1:?usage: install-torch.sh VENV}
pins=$(dirname "$0")/../constraints.txt
version=$(sed -n 's/^torch==//p' "$pins")
newest_rocm=rocm7.2  # The pinned torch has a build for it.
pip() { "$venv/bin/python" -m pip "$@"; }
install() { pip install --quiet --constraint "$pins" "$@"; }

# PyPI's build, "default" here, is the one whose version has no label after a plus.
have=$("$venv/bin/python" -c 'from importlib.metadata import version; print(version("torch"))' 2>/dev/null) || true
case $have in
  '') had= ;;
  *+*) had=${have#*+} ;;
  *) had=default ;;
esac

case ${GPU:-} in
  '') build=$had ;;
  0 | cpu) build=cpu ;;
  1) build=default ;;
  rocm) build=$newest_rocm ;;
  cu[0-9][0-9][0-9] | rocm[0-9]*.[0-9]*) build=$GPU ;;
  *) echo "error: GPU=$GPU names no build of torch. Choose 1, cpu, rocm, or one such as cu126 or $newest_rocm." >&2 && exit 2 ;;
esac
if [ -z "$build" ]; then
  nvidia-smi --list-gpus >/dev/null 2>&1 && build=default || build=cpu
fi
[ "$(uname)" = Linux ] || build=default

# Sets $request to pip's arguments for a build, or fails if pip cannot find it.
find_build() {
  local index=(--extra-index-url "${TORCH_INDEX:-https://download.pytorch.org/whl}/$1")
  [ "$1" = default ] && request=("torch===$version") || request=("torch==$version+$1")
  reason=$(install --dry-run --no-deps "${request[@]}" 2>&1) && return
  [ "$1" != default ] && request+=("${index[@]}") && reason=$(install --dry-run --no-deps --retries 1 "${request[@]}" 2>&1)
}

if ! find_build "$build"; then
  if [ -n "${GPU:-}$had" ] || ! find_build default; then
    printf '%s\n' "$reason" | tail -3 >&2
    echo "error: The $build build of torch $version is not to be found, so ${have:-nothing} stays installed." \
      "Choose another GPU=, or name a mirror of PyTorch's builds in TORCH_INDEX." >&2
    exit 2
  fi
  echo "The CPU build of torch is out of reach, so the default build is installed." >&2
  build=default
fi

# The libraries of two GPU builds have different names but the same files.
if [ -n "$had" ] && [ "$had" != "$build" ]; then
  pip install --quiet --dry-run --constraint "$pins" "${request[@]}"  # Nothing goes until all of the new build is found.
  names='torch|nvidia-.*|cuda-.*'
  [[ "$had $build" != *rocm* ]] || names+='|.*triton.*'
  pip list --format=freeze | cut -d= -f1 | grep -xE "$names" | xargs "$venv/bin/python" -m pip uninstall --quiet --yes
fi
install "${request[@]}"

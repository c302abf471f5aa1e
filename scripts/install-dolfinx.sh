#!/usr/bin/env bash
# Makes a conda environment with dolfinx, its own MPI and PETSc, and this checkout, for examples/dolfinx_plate.py.
set -euo pipefail

prefix=${1:?usage: install-dolfinx.sh FOLDER}
root=$(cd "$(dirname "$0")/.." && pwd)
conda=$(command -v micromamba || command -v mamba || command -v conda) ||
  { echo "dolfinx comes from conda-forge. Install micromamba, mamba or conda first." >&2; exit 2; }

[ -x "$prefix/bin/python" ] ||
  "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
    python=3.11 pip fenics-dolfinx=0.10 mpich
"$root/scripts/install-torch.sh" "$prefix"
"$prefix/bin/python" -m pip install --quiet "$root"

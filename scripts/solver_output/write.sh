#!/usr/bin/env bash
# Makes tests/solver_output.tar.xz. It was made with dolfinx 0.10, FEniCS 2019.1 and OpenFOAM 1912.
set -euo pipefail

dolfinx=${1:?usage: write.sh DOLFINX_CONDA_PREFIX FENICS_CONDA_PREFIX, with OpenFOAM on the PATH}
fenics=${2:?}
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
for ranks in 1 2; do
  micromamba run --prefix "$dolfinx" mpiexec -n $ranks python "$here/with_dolfinx.py"
  micromamba run --prefix "$fenics" mpiexec -n $ranks python "$here/with_fenics.py"
done
"$here/with_openfoam.sh"
tar --create --xz --sort=name --owner=0 --group=0 --numeric-owner --file "$here/../../tests/solver_output.tar.xz" ./*

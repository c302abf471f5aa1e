#!/usr/bin/env bash
# Installs mpi4py, PETSc and petsc4py into a virtual environment. PETSc has no wheels, so they are
# built once per machine and MPI, and kept in a cache that every checkout shares. PETSC_DIR names one to use instead.
set -euo pipefail

venv=$(cd "${1:?usage: install-petsc.sh VENV}" && pwd)
pins=$(cd "$(dirname "$0")/.." && pwd)/constraints.txt
pip() { "$venv/bin/python" -m pip "$@" --quiet --constraint "$pins"; }
export PATH="$venv/bin:$PATH"

[ -z "${PETSC_DIR:-}" ] || exec "$(dirname "$0")/use-petsc.sh" "$venv"
marks=("$venv"/lib/python*/site-packages/petsc_dir.pth)
if [ -f "${marks[0]}" ]; then  # What was built for that PETSc would not work with ours.
  "$venv/bin/python" -m pip uninstall --quiet --yes mpi4py petsc4py
  rm -f "${marks[@]}" "$venv/bin/mpiexec"
fi

has_lapack() {
  echo 'char dgetrf_(void); int main(void) { return dgetrf_(); }' |
    cc -x c - -o /dev/null -llapack -lblas 2>/dev/null
}

if ! has_lapack && [ "$(uname)" = Linux ]; then
  if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq && apt-get install -y -qq libopenblas-dev
  elif [ -z "${PETSC_CONFIGURE_OPTIONS:-}" ]; then
    echo "PETSc needs BLAS and LAPACK. Install them (Debian: sudo apt-get install libopenblas-dev)," \
      "or name yours in PETSC_CONFIGURE_OPTIONS (--with-blaslapack-dir=...)." >&2
    exit 2
  fi
fi

command -v mpicc >/dev/null || pip install mpich
pip install mpi4py numpy

options="--with-fc=0 --with-cxx=0 --with-x=0 --with-debugging=0 --COPTFLAGS=-O2 ${PETSC_CONFIGURE_OPTIONS:-}"
key=$({
  grep -E '^petsc' "$pins"
  echo "$options"
  python -c 'import sysconfig; print(sysconfig.get_config_var("SOABI"))'
  mpiexec --version | grep -iE -m1 'version|mpi'
} | cksum | cut -d' ' -f1)
wheels=${XDG_CACHE_HOME:-$HOME/.cache}/hpc-ldm/petsc-$key

install_cached() {
  if [ ! -d "$wheels/$1" ]; then
    echo "Building $1, once: this takes minutes. Its wheel is kept in $wheels"
    pip install cython patchelf setuptools wheel
    pip wheel --no-cache-dir --no-build-isolation --no-deps --wheel-dir "$wheels/$1.$$" "$1"
    mv "$wheels/$1.$$" "$wheels/$1"
  fi
  pip install --no-deps "$wheels/$1"/*.whl
}

PETSC_CONFIGURE_OPTIONS=$options install_cached petsc
# The bindings are one huge C file of glue: optimising it takes minutes and gains nothing.
CFLAGS=-O0 install_cached petsc4py
python -c 'from mpi4py import MPI; from petsc4py import PETSc'

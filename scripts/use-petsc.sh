#!/usr/bin/env bash
# Builds mpi4py and petsc4py in a virtual environment for the PETSc that PETSC_DIR names, and for that PETSc's own MPI.
set -euo pipefail

venv=$(cd "${1:?usage: use-petsc.sh VENV}" && pwd)
pins=$(cd "$(dirname "$0")/.." && pwd)/constraints.txt
pip() { "$venv/bin/python" -m pip "$@" --quiet; }
fail() { echo "error: $* Name another PETSC_DIR, or unset it to have PETSc built." >&2 && exit 2; }

# A PETSc that was built in its source folder has a part under PETSC_ARCH.
build=$PETSC_DIR/${PETSC_ARCH:-}
[ -f "$build/include/petscconf.h" ] || { build=$PETSC_DIR && unset PETSC_ARCH; }
[ -f "$build/include/petscconf.h" ] || fail "$PETSC_DIR has no include/petscconf.h. It may need PETSC_ARCH."
defines() { grep -qE "^#define $1\b" "$build/include/petscconf.h"; }
part() { sed -nE "s/^#define PETSC_VERSION_$1 +([0-9]+).*/\1/p" "$PETSC_DIR/include/petscversion.h"; }
variable() { sed -nE "s/^$1 = *([^ ]*).*/\1/p" "$build/lib/petsc/conf/petscvariables" | sed -n 1p; }

release=$(part MAJOR).$(part MINOR)
! defines PETSC_USE_COMPLEX || fail "The PETSc in $PETSC_DIR is built for complex numbers, and ours are real."
defines PETSC_USE_REAL_DOUBLE || fail "The PETSc in $PETSC_DIR is not built for double precision."
! defines PETSC_HAVE_MPIUNI || fail "The PETSc in $PETSC_DIR is built without MPI."
(($(part MINOR) >= 22)) || fail "The PETSc in $PETSC_DIR is $release, and 3.22 or later is needed."

# The mpich wheel's programs in this environment must not be taken for PETSc's.
PATH=$build/bin:$(tr : '\n' <<<"$PATH" | grep -vxF "$venv/bin" | paste -sd:)
MPICC=$(command -v "$(variable CC)") || fail "PETSc was compiled by $(variable CC), which is not here. Load its MPI."
compiles() { printf '#include <mpi.h>\nint main(void) { return MPI_Finalize(); }\n' | "$MPICC" -x c - -o /dev/null 2>/dev/null; }
compiles || export OMPI_CC=cc MPICH_CC=cc  # conda's wrappers name a compiler that comes separately.
compiles || fail "PETSc's compiler, $MPICC, cannot build an MPI program. Load the MPI and the compiler that it needs."

echo "Building mpi4py and petsc4py for PETSc $release in $PETSC_DIR: this takes minutes."
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT
pip install --constraint "$pins" cython numpy setuptools wheel
wheel() { MPICC=$MPICC pip wheel --no-cache-dir --no-build-isolation --no-deps --no-binary :all: --wheel-dir "$wheels" "$@"; }
CFLAGS=-O1 wheel --constraint "$pins" mpi4py
CFLAGS=-O0 wheel "petsc4py>=$release,<=$release.$(part SUBMINOR)"

pip uninstall --yes mpich petsc 2>/dev/null
pip install --force-reinstall --no-deps "$wheels"/*.whl
# A launcher from another MPI would start each rank alone.
rm -f "$venv/bin/mpiexec"
launcher=$(dirname "$MPICC")/mpiexec
[ ! -x "$launcher" ] || { printf '#!/bin/bash\nexec %q "$@"\n' "$launcher" >"$venv/bin/mpiexec" && chmod +x "$venv/bin/mpiexec"; }

# Python and torch load the system's OpenSSL and C++ library first, and conda's PETSc needs its own newer ones.
# So this file, which also marks the environment, loads such a library as Python starts.
preloads=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/petsc_dir.pth
: >"$preloads"
until reason=$("$venv/bin/python" -c 'import ssl, torch; from mpi4py import MPI; from petsc4py import PETSc' 2>&1); do
  older=$(grep -oP -m1 '[^/ ]+(?=: version \S+ not found)' <<<"$reason") || true
  [ -f "$build/lib/$older" ] && ! grep -qF "$older" "$preloads" ||
    fail "The PETSc in $PETSC_DIR does not load: $(tail -1 <<<"$reason")"
  echo "$venv now uses PETSc's $older, because the system's is too old for it."
  "$venv/bin/python" -S -c 'import os, sys; path = os.path.abspath(sys.argv[1])
print(f"import ctypes, os; os.path.exists({path!r}) and ctypes.CDLL({path!r})")' "$build/lib/$older" >>"$preloads"
done

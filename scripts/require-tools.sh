#!/usr/bin/env bash
# Names what the build of the kernels would miss, before anything is downloaded.
set -euo pipefail

python=${1:?usage: require-tools.sh PYTHON}
fail() { echo "error: $*" >&2 && exit 2; }

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  fail "Python 3.11 or later is needed: make PYTHON=python3.11"

compiler=${CXX:-$(command -v c++ || command -v g++ || command -v clang++ || echo c++)}
printf '#include <optional>\nstd::optional<int> x;\n' | $compiler -std=c++17 -fsyntax-only -x c++ - 2>/dev/null ||
  fail "The kernels need a C++17 compiler, and $compiler is missing or too old. Load gcc's module, install g++," \
    "or name one in CXX."

"$python" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
  fail "$python has no Python.h. Install its headers (Debian: python3-dev), or name another Python in PYTHON."

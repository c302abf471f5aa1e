#!/usr/bin/env bash
# Runs the CPU kernels' tests under AddressSanitizer and UBSan, on a build of their own. Needs GCC.
set -euo pipefail

python=${1:?usage: sanitize.sh VENV}/bin/python
"$python" -m pip install --quiet --no-deps --no-build-isolation --upgrade --target build/sanitized \
  --config-settings build-dir=build/sanitized-kernels --config-settings cmake.define.HPC_LDM_SANITIZE=ON .
libraries=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')

# -S leaves out the editable install. Python itself never frees everything, so leaks are not reported.
LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/sanitized:$libraries \
  "$python" -S -m pytest --capture=sys tests/unit/test_{kernels,tolerance,sensors}.py

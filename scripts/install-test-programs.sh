#!/usr/bin/env bash
# Installs Slurm and a browser, where that is possible. Elsewhere their tests skip, and say why.
set -euo pipefail

PATH=$PATH:/usr/sbin
type slurmctld slurmd sbatch munged ip chromium >/dev/null 2>&1 && exit
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
  apt-get update -qq
  # The tests start daemons of their own. At run level 1, installing starts none.
  RUNLEVEL=1 DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends slurmctld slurmd slurm-client munge iproute2 chromium >/dev/null
fi

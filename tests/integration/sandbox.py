"""Namespaces for whatever listens: only loopback to talk on, and nothing survives the test."""

import os
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import launch, running, wait_until

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])
# Slurm resolves no address where 127.0.0.1 is the only one. The shell stays, to reap orphans.
_INIT = """ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname localhost &&
    echo ready && while :; do sleep 1000; done"""


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require_programs(*names):
    if missing := [name for name in names if not shutil.which(name, path=PATH)]:
        unavailable(f"{', '.join(missing)} not installed: see scripts/install-test-programs.sh")


class Sandbox:
    """A network and process namespace, in which commands can be run."""

    def __init__(self, holder):
        self._holder = holder
        self.environment = {"PATH": PATH, "GLOO_SOCKET_IFNAME": "lo"}

    @classmethod
    @contextmanager
    def opened(cls):
        require_programs("unshare", "nsenter", "ip")
        if os.getuid():
            unavailable("making a network namespace needs root")
        command = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--fork", "--kill-child", "bash", "-c", _INIT]
        with running(*command, PATH=PATH) as holder:
            wait_until(lambda: "ready" in holder.log() or holder.poll() is not None)
            if holder.poll() is not None:
                unavailable(f"cannot make a network namespace: {holder.log()}")
            yield cls(holder.pid)

    def command(self, *words, folder=None):
        """The same command, inside."""
        spaces = ["--net", "--uts", "--mount", f"--pid=/proc/{self._holder}/ns/pid_for_children"]
        variables = [f"{name}={value}" for name, value in self.environment.items()]
        return [
            "nsenter",
            f"--target={self._holder}",
            *spaces,
            "env",
            f"--chdir={folder or Path.cwd()}",
            *variables,
            *words,
        ]

    def run(self, *words, folder=None):
        """Gives the output of a command that must succeed."""
        result = launch(*self.command(*words, folder=folder))
        assert result.returncode == 0, result.stderr
        return result.stdout

    def processes(self):
        """The command lines of those that are inside, but for the sandbox's own."""
        lines = (path.read_text() for path in Path(f"/proc/{self._holder}/root/proc").glob("[0-9]*/cmdline"))
        return [line.replace("\0", " ") for line in lines if line and _INIT not in line and "sleep\x001000" not in line]

    def unreachable(self):
        """How often anything inside has tried to reach another machine."""
        names, values = (line.split() for line in Path(f"/proc/{self._holder}/net/snmp").read_text().splitlines()[:2])
        return int(values[names.index("OutNoRoutes")])

    def outside(self, path):
        """Where a path of the sandbox's mounts is seen from here."""
        return Path(f"/proc/{self._holder}/root{path}")

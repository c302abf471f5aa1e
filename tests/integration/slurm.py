"""A private Slurm of two nodes, inside a sandbox. Each has four pretend GPUs: device files that nothing can use."""

import os
import re
import stat
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sandbox import Sandbox, require_programs
from support import ROOT, launch, running, wait_until

NODES = ("n1", "n2")
_LOCAL_DRIVER = 60  # Linux keeps this major number free for experiments.
_CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmdSpoolDir={folder}/%n
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=4000
GresTypes=gpu
PrivateData=jobs
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
ReturnToService=2
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=7001 CPUs=8 RealMemory=32000 {gres}
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=7002 CPUs=8 RealMemory=32000 {gres}
PartitionName=usual Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


class Slurm:
    """A running cluster, which takes the project's job scripts."""

    def __init__(self, sandbox):
        self.sandbox = sandbox

    @classmethod
    @contextmanager
    def started(cls, schedules_gpus=True):
        require_programs("munged", "slurmctld", "slurmd", "sbatch")
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # socket paths must be short
            sandbox = stack.enter_context(Sandbox.opened())
            configuration = folder / "slurm.conf"
            sandbox.environment["SLURM_CONF"] = configuration
            gres = "Gres=gpu:a100:4" if schedules_gpus else ""
            configuration.write_text(_CONFIGURATION.format(folder=folder, gres=gres))
            for index in range(4):
                os.mknod(folder / f"gpu{index}", stat.S_IFCHR | 0o600, os.makedev(_LOCAL_DRIVER, index))
            if schedules_gpus:
                (folder / "gres.conf").write_text(f"Name=gpu Type=a100 File={folder}/gpu[0-3]\n")
            (folder / "munge.key").write_bytes(os.urandom(128))

            def start(*command):
                return stack.enter_context(running(*sandbox.command(*command)))

            files = (f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed"))
            munge = start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
            wait_until((folder / "munge.socket").exists, munge)
            controller = start("slurmctld", "-D")
            for node in NODES:
                start("slurmd", "-D", "-N", node)
            states = sandbox.command("sinfo", "--noheader", "--partition=usual", "--format=%D %T")
            wait_until(lambda: launch(*states).stdout.strip() == "2 idle", controller, pause=0.2, timeout=60)
            yield cls(sandbox)

    def submit(self, folder, script, *arguments, options=(), nodes=2, jobs=ROOT / "jobs"):
        size = [f"--nodes={nodes}"] if nodes else []
        command = ["sbatch", "--parsable", *size, *options, jobs / script, *arguments]
        return Job(self.sandbox, folder, self.sandbox.run(*command, folder=folder).strip())


class Job:
    """A submitted job. Indexing gives what `scontrol` shows of it."""

    def __init__(self, sandbox, folder, number):
        self._sandbox = sandbox
        self._folder = folder
        self.number = number

    def __getitem__(self, name):
        return re.search(rf"\b{name}=(\S+)", self._sandbox.run("scontrol", "show", "job", self.number))[1]

    def task(self, index):
        """Returns one task of an array."""
        return Job(self._sandbox, self._folder, f"{self.number}_{index}")

    def log(self):
        path = self._folder / f"{self['JobName']}-{self['JobId']}.log"
        return path.read_text() if path.exists() else ""

    def outcome(self):
        """Waits for its end. A requeued job would wait two minutes."""

        def ended():
            state = self["JobState"]
            if state == "PENDING" and self["Reason"] == "BeginTime":
                time.sleep(2)  # slurmd refuses a job in the second in which it revoked the job's credential
                self._sandbox.run("scontrol", "update", f"JobId={self.number}", "StartTime=now")
            return state not in ("PENDING", "CONFIGURING", "RUNNING", "COMPLETING", "REQUEUED") and state

        return wait_until(ended, pause=0.3, timeout=600)

"""What Slurm says about jobs, and about the one that this process is in."""

import os
import re
import subprocess

# A lower limit is not enforced, or this process would be dead.
_LEAST_MEGABYTES = 100


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def gpus_on_node() -> int:
    return _number("SLURM_GPUS_ON_NODE")


def cores_of_task() -> int | None:
    return _number("SLURM_CPUS_PER_TASK") or None


def memory_on_node() -> int | None:
    """Returns the job's bytes on this node. Slurm may enforce them by polling, which no control group shows."""
    cores = max(_number("SLURM_CPUS_ON_NODE"), min(_cores_of_nodes(), default=0))
    megabytes = (
        _number("SLURM_MEM_PER_NODE")
        or _number("SLURM_MEM_PER_CPU") * cores
        or _number("SLURM_MEM_PER_GPU") * gpus_on_node()
    )
    return megabytes * 2**20 if megabytes >= _LEAST_MEGABYTES else None


def _cores_of_nodes() -> list[int]:
    """Reads a list such as 8(x2),4."""
    return [int(count) for count in re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))]


def meeting_place() -> tuple[str, int]:
    """Returns the address of this step's first node, and a port that steps which share the node will hardly share."""
    port = 20000 + (_number("SLURM_JOB_ID") + 1009 * (1 + _number("SLURM_STEP_ID"))) % 10000
    if _number("SLURM_STEP_NUM_NODES") <= 1:
        return "127.0.0.1", port
    name = first_host(os.environ["SLURM_STEP_NODELIST"])
    answer = _ask("scontrol", "show", "node", name)  # A node's name need not resolve, and a container has no scontrol.
    address = re.search(r"\bNodeAddr=(\S+)", answer.stdout) if answer else None
    return address[1] if address else name, port


def first_host(hosts: str) -> str:
    """Reads a list such as rack[2-3]n[07-09,12],login."""
    return re.sub(r"\[(\w+)[^]]*\]", r"\1", hosts).partition(",")[0]


def has_left_its_nodes(job: str, is_own: bool) -> bool:
    """Tells whether a job surely runs no more. `PrivateData=jobs` hides those that are not the user's own."""
    answer = _ask("squeue", "--all", "--noheader", "--format=%A %T", f"--jobs={job}")
    if not answer or (answer.returncode and "Invalid job id" not in answer.stderr):
        return False
    # An array's id lists all of its tasks.
    states = {line.split()[-1] for line in answer.stdout.splitlines() if line.startswith(f"{job} ")}
    return states == {"PENDING"} if states else is_own


def _ask(*command: str) -> subprocess.CompletedProcess[str] | None:
    """A user's variables would make squeue filter its answer, or ask another cluster."""
    variables = {
        name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SLURM_CLUSTERS"))
    }
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=20, env=variables)
    except (OSError, subprocess.TimeoutExpired):
        return None

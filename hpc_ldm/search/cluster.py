"""The Ray that a sweep runs on: a private one on this machine, or a cluster that the user has started."""

import logging
import os
import secrets
import shutil
import site
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.machine import core_count
from hpc_ldm.slurm import cores_of_task

_OBJECT_STORE_BYTES = 100 * 2**20  # Trials pass only numbers through it.
_LONGEST_PARENT = 12  # Ray's socket paths break past 107 bytes
_QUIET = {
    "RAY_AIR_NEW_OUTPUT": "0",  # The new output prints a banner at any verbosity.
    "RAY_USAGE_STATS_ENABLED": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",  # A trial's last report has only its status.
}


def missing_libraries() -> str | None:
    """Names the missing packages and how to install them, or returns None."""
    missing = [name for name in ("ray", "optuna", "psutil") if not find_spec(name)]
    return f"it lacks {', '.join(missing)}, which `pip install '.[tune]'` in a clone adds" if missing else None


@contextmanager
def ray_session(address: str | None) -> Iterator[str | None]:
    """Yields the user's home, if Ray's processes have another. Ray reads its variables when it is imported."""
    with ExitStack() as stack:
        stack.enter_context(_environment(_QUIET | _for_amd()))
        if address:
            _connect(address=address)
        home = None if address else _start_private(stack)
        stack.callback(import_module("ray").shutdown)
        yield home


def _for_amd() -> dict[str, str]:
    """Ray refuses Slurm's ROCR_VISIBLE_DEVICES without HIP's own variable, which numbers those GPUs from zero."""
    given = os.environ.get("ROCR_VISIBLE_DEVICES")
    if given is None or "HIP_VISIBLE_DEVICES" in os.environ:
        return {}
    count = len([name for name in given.split(",") if name not in ("", "-1", "NoDevFiles")])
    return {"HIP_VISIBLE_DEVICES": ",".join(map(str, range(count)))}


def _start_private(stack: ExitStack) -> str:
    import torch

    from hpc_ldm.search.janitor import cleared_afterwards, descendants

    home = str(Path.home())
    parent = tempfile.gettempdir()
    folder = tempfile.mkdtemp(dir=parent if len(parent) <= _LONGEST_PARENT else "/tmp")
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    # Without this file in its home, Ray asks cloud providers' metadata addresses where it runs.
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
    private = {
        "HOME": folder,
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Ray then binds to loopback.
        "RAY_worker_niceness": "0",  # Any other busy process would otherwise all but stop the trials.
    }
    stack.enter_context(_environment(private))
    others = descendants()
    _connect(
        address="local",
        include_dashboard=False,
        num_cpus=min(core_count(), cores_of_task() or core_count()),  # Ray ignores the affinity, and Slurm.
        num_gpus=torch.cuda.device_count(),  # Ray would also count those that this build of torch cannot use.
        object_store_memory=_OBJECT_STORE_BYTES,
        _temp_dir=folder,
    )
    stack.enter_context(cleared_afterwards(folder, descendants() - others))
    return home


def _connect(**options: Any) -> None:
    import ray

    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        remedy = "Check --address, and that this process has the cluster's token."
        raise HpcLdmError(f"Ray does not start or answer at {options['address']!r}: {error} {remedy}") from error


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)

"""Large meshes with no config but a budget, each in a process of its own, and two threads beside a busy core."""

import json
import sys
import time

import pytest
import torch
from support import ROOT, launch

import hpc_ldm
from benchmarks.large_problems import cloud, mean_error, plume, scattered_nodes
from benchmarks.threads import busy_core
from benchmarks.timing import threads
from hpc_ldm.machine import core_count
from hpc_ldm.training import threads as spinning

TRAIN = """
import json, resource, sys, hpc_ldm
hpc_ldm.train(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]), device="cpu")
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def trained(folder, config):
    """Returns the model, and the process's seconds and peak of memory in GiB."""
    started = time.monotonic()
    result = launch(
        sys.executable, "-c", TRAIN, folder / "data", folder, json.dumps(config), timeout=1200, PYTHONPATH=str(ROOT)
    )
    assert result.returncode == 0, result.stderr
    return hpc_ldm.load(folder), time.monotonic() - started, int(result.stdout) / 2**30


@pytest.mark.acceptance
@pytest.mark.filterwarnings("ignore:.*which the model was trained on")
@pytest.mark.parametrize(("name", "minutes", "bound"), [("cube", 5, 2e-2), ("mesh", None, 1e-2)])
def test_a_smooth_field_is_learnt_within_the_memory(tmp_path, publish, name, minutes, bound):
    nodes = scattered_nodes(10**6) if name == "mesh" else None

    def runs(count, seed):
        return plume(count, nodes, seed) if name == "mesh" else cloud(count, (64, 64, 64), seed)

    hpc_ldm.write_dataset(tmp_path / "data", runs(40, 0), coords=nodes)
    model, seconds, gibibytes = trained(tmp_path, {"train": {"minutes": minutes}} if minutes else {})
    error = mean_error(model, runs(6, 1))
    label = "a million nodes, no config" if name == "mesh" else f"64³ points, {minutes} minutes"
    publish("large", label, model.info.kind, f"{error:.1e} ({bound:.0e})", f"{seconds:.0f}", f"{gibibytes:.1f}")
    assert error < bound and gibibytes < 3.5


@pytest.mark.filterwarnings("ignore:.*which the model was trained on")
def test_a_streamed_mesh_is_learnt_from_a_sample_of_its_nodes(tmp_path):
    nodes = scattered_nodes(20_000)
    hpc_ldm.write_dataset(tmp_path / "data", plume(8, nodes, 0, 9), coords=nodes)
    train = {"steps": 60, "batch_size": 4, "validations": 1, "memory": 1e-3}
    model = hpc_ldm.train(tmp_path / "data", tmp_path, {"model": {"modes": 0}, "train": train}, device="cpu")
    assert model.info.settings["model"]["pooled_levels"] > 0 and mean_error(model, plume(2, nodes, 1, 9)) < 0.15


def test_threads_hardly_spin_once_they_have_rivals(monkeypatch):
    """A thread that spins uses the processor while the main one sleeps."""
    monkeypatch.setattr(spinning, "_QUIET_SECONDS", 3.0)
    values = torch.ones(2**17)
    watch = spinning.SpinWatch()

    def idle_share():
        used = time.process_time()
        for _ in range(40):
            values.add_(1)
            time.sleep(2e-3)
        return (time.process_time() - used) / (40 * 2e-3)

    with threads(max(2, core_count())), busy_core():
        while not watch.is_quiet:
            with watch.step():
                idle_share()
        assert idle_share() < 0.25 * (torch.get_num_threads() - 1)

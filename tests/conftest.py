import gc
import logging
import os
import shutil
import sys

import pytest
from hypothesis import HealthCheck, settings
from support import DEVICE, RELEASED, SMALL_BURGERS, decaying_waves, tiny

import hpc_ldm
from benchmarks.page import DOCS, rewrite_row
from hpc_ldm.cli.app import main
from hpc_ldm.config.loading import load_config
from hpc_ldm.fom.generate import generate_dataset

if DEVICE.type == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is imported

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--write-docs", action="store_true", help="put the figures of acceptance tests in docs/results.md")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--write-docs"):
        items[:] = [item for item in items if "publish" in item.fixturenames]


def pytest_collection_finish():
    """Hides the imported libraries from the garbage collector, which would walk them again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def burgers_data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("burgers") / "data"
    generate_dataset(load_config(SMALL_BURGERS), folder, "scipy")
    return folder


@pytest.fixture(scope="session")
def burgers_run(burgers_data):
    hpc_ldm.train(burgers_data, burgers_data.parent / "run", SMALL_BURGERS, device="cpu")
    return burgers_data.parent / "run"


@pytest.fixture(scope="session")
def pair_run(tmp_path_factory):
    """A brief run, with its dataset in data/, of the fields `heat` and `salt` and the parameters `nu` and `alpha`."""
    run = tmp_path_factory.mktemp("pair")
    waves = decaying_waves(5, (16,), fields=2, parameters=2, times=6)
    hpc_ldm.write_dataset(run / "data", waves, fields=["heat", "salt"], parameters=["nu", "alpha"])
    hpc_ldm.train(run / "data", run, tiny(4), device="cpu")
    return run


@pytest.fixture
def publish(request):
    """Takes the name of a table in docs/results.md and a row's cells. A miniature's figures are only printed."""

    def row(name, *cells):
        print(f"\n{name}:", *cells, sep=" | ")
        if request.config.getoption("--write-docs") and request.node.get_closest_marker("acceptance"):
            rewrite_row(DOCS / "results.md", name, cells)

    return row


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(params=sorted(path.name for path in RELEASED.glob("v*-unfinished")))
def unfinished(request, tmp_path):
    """Copies the half-done work that a released format version has left."""
    return shutil.copytree(RELEASED / request.param, tmp_path / request.param)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command in this process, and gives its exit code, output and log."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["hpc-ldm", *map(str, arguments)])
        code = 0
        try:
            main()
        except SystemExit as stop:
            code = stop.code
        finally:
            logging.getLogger("hpc_ldm").handlers.clear()
            logging.getLogger("hpc_ldm").setLevel(logging.NOTSET)
        return (code, *capsys.readouterr())

    return run

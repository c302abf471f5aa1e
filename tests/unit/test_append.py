"""`import --append` and `generate --append`. tests/integration/test_growing.py has them under MPI and kills."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from support import config_file, contents

import hpc_ldm
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.manifest import Manifest
from hpc_ldm.data.splits import added_splits

T = np.linspace(0, 1, 5)
NODES = np.random.default_rng(0).uniform(size=(12, 2))
SOLVER = """
from pathlib import Path
import numpy as np
import hpc_ldm

def simulate(mu):
    assert mu[0] != 13 or Path("mended").exists()
    t = np.linspace(0, 1, 5)
    return hpc_ldm.Trajectory(t=t, mu=mu, u=(mu[1] * np.exp(-mu[0] * np.outer(t, np.arange(12))))[..., None])

simulate.parameters = ["a", "b"]
"""


def solution(mu):
    return np.float32([b * np.exp(-a * np.outer(T, np.arange(12))) for a, b in mu])


def table(mu, header="a,b"):
    np.savetxt("mu.csv", mu, delimiter=",", header=header, comments="")
    return "mu.csv"


def files(mu, u=None, header="a,b", t=T):
    np.save("u.npy", solution(mu) if u is None else u)
    np.save("t.npy", t)
    flags = ["--axes", "trajectory time node", "--times", "t.npy", "--params", table(mu, header), "--params-in", "rows"]
    return ["import", "--snapshots", "u.npy", *flags, "--out", "data"]


def runs():
    """Maps each run's parameters to its split, having checked its values."""
    found = {}
    for name, split in hpc_ldm.open_dataset("data").items():
        for one in split:
            np.testing.assert_allclose(one.u[..., 0], solution([one.mu])[0], rtol=1e-6, atol=1e-30)
            assert found.setdefault(tuple(one.mu), name) == name
    assert len(found) == sum(map(len, DatasetStore("data", verify=True).manifest.splits.values()))
    return found


def rows(first, count):
    return np.c_[first + np.arange(count) / 8, 1 + np.arange(count) % 3]


@pytest.fixture
def before(here, cli):
    np.save("x.npy", NODES)
    assert cli(*files(rows(1, 10)), "--coords", "x.npy", "--val", 0.2)[0] == 0
    return runs()


@pytest.fixture
def generate(here, cli):
    Path("solver.py").write_text(SOLVER)
    sampling = {"low": [1.0, 1.0], "high": [2.0, 2.0], "points": [3, 3], "interp": 1}
    config = config_file(here, {"problem": {"name": "solver.py:simulate"}, "sampling": sampling})

    def run(*flags):
        return cli("generate", config, "--out", "data", *flags)[::2]

    assert run()[0] == 0
    return run


def test_added_runs_keep_the_others_files_and_splits(before, cli):
    shards = {name: content for name, content in contents(Path("data")).items() if name != "manifest.json"}
    code, printed, _ = cli(*files(rows(5, 3)), "--append")
    assert code == 0 and printed.endswith("3 train\n")
    assert cli(*files(rows(7, 20)), "--append", "--test", 0.2)[1].endswith("14 train, 2 val, 4 test\n")
    assert before.items() <= runs().items() and len(runs()) == 33
    assert shards.items() <= contents(Path("data")).items()


@given(st.integers(1, 30), st.integers(0, 30), st.integers(1, 60), st.sampled_from([0.0, 0.3]), st.integers(0, 9))
def test_every_added_run_gets_one_split_and_val_never_outgrows_its_share(train, val, count, test, seed):
    mu = np.random.default_rng(seed).uniform(size=(count, 2))
    splits = added_splits({"train": range(train), "val": range(val)}, mu, None, test, seed)
    assert sorted(row for some in splits.values() for row in some) == list(range(count))
    assert splits["train"] and len(splits.get("val", ())) <= count * val / (train + val)


def test_columns_go_by_name_and_nodes_by_place(before, cli):
    order = np.random.default_rng(1).permutation(12)
    np.save("x.npy", NODES[order])
    mu = rows(5, 3)
    assert cli(*files(mu[:, ::-1], solution(mu)[..., order], "b,a"), "--coords", "x.npy", "--append")[0] == 0
    assert runs().keys() - before.keys() == set(map(tuple, mu))


def test_runs_that_are_there_are_passed_over_and_a_longer_one_joins_its_twin(before, cli):
    code, printed, log = cli(*files(rows(1, 11)), "--append")
    assert (code, printed.split()[-2:], len(runs())) == (0, ["1", "train"], 11) and "10 run(s) are in" in log
    assert cli(*files(rows(1, 11)), "--append")[1].split() == ["added", "nothing"]
    tested = [mu for mu, split in before.items() if split == "test"]
    assert cli(*files(tested, t=2 * T), "--append")[1].endswith("2 test\n")


def test_times_are_brought_to_the_datasets_unit(here, cli):
    for name, (units, t) in {"a": ("hours since 2020-01-01", T), "b": ("minutes since 2020-01-02", 60 * T)}.items():
        u = solution([[1, 1 + len(units)]])[0]
        coords = {"time": ("time", t, {"units": units}), "x": np.arange(12.0)}
        xarray.Dataset({"u": (("time", "x"), u)}, coords).to_netcdf(f"{name}.nc")
    assert cli("import", "--snapshots", "a.nc", "--out", "data", "--val", 0, "--test", 0)[0] == 0
    code, _, log = cli("import", "--snapshots", "b.nc", "--out", "data", "--append")
    assert code == 2 and "begins at 24, but data trains only until 1" in log


def broken():
    u = solution(rows(5, 3))
    u[2, 3] = np.nan
    return files(rows(5, 3), u)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (broken, "--failed"),
        (lambda: files(rows(5, 3), solution(rows(5, 3))[..., :9]), "9 against 12 nodes"),
        (lambda: files(rows(5, 3), header="a,c"), "but the dataset has ['a', 'b']"),
        (lambda: files(rows(5, 3)[:, :1], solution(rows(5, 3)), "a"), "Give the same, with --params"),
        (lambda: [word for word in files(rows(5, 3)) if word not in ("--times", "t.npy")], "Give them with --times"),
        (lambda: np.save("y.npy", NODES + 1) or [*files(rows(5, 3)), "--coords", "y.npy"], "where their nodes lie"),
        (lambda: [*files(rows(5, 3))[:-1], "elsewhere"], "There is no dataset at elsewhere"),
    ],
)
def test_runs_that_cannot_join_change_nothing(before, cli, command, message):
    stored = contents(Path("data"))
    code, _, log = cli(*command(), "--append")
    assert code == 2 and message in log
    assert contents(Path("data")) == stored and not Path("elsewhere").exists()


def test_an_append_that_dies_before_its_manifest_is_taken_back(before, cli, monkeypatch):
    write = Manifest.write

    def dying(manifest, folder):
        if folder == Path("data"):
            shutil.copytree("data", "left", ignore=shutil.ignore_patterns("claim-*"))
            raise OSError("The disk is full.")
        write(manifest, folder)

    stored = contents(Path("data"))
    with monkeypatch.context() as patch:
        patch.setattr(Manifest, "write", dying)
        assert cli(*files(rows(5, 3)), "--append")[0] == 2
    assert contents(Path("data")) == stored
    shutil.rmtree("data")
    Path("left").rename("data")
    assert runs() == before and len(list(Path("data").glob("shard-*"))) == 2
    assert cli(*files(rows(6, 2)), "--append")[0] == 0
    assert len(runs()) == 12 and not list(Path("data").glob(".*"))


def test_generate_adds_only_new_rows_and_mends_them(generate):
    before = runs()
    flags = ["--params", table([[3, 5], [1, 1], [3, 5], [4, 6]], "b,a"), "--append"]
    for _ in range(2):
        assert generate(*flags)[0] == 0
        assert runs() == before | {(5, 3): "train", (6, 4): "train"}
    stored = contents(Path("data"))
    Path("data/shard-00011.h5").write_bytes(b"damaged")
    assert generate()[0] == 0 and Path("data/shard-00011.h5").read_bytes() == stored["shard-00011.h5"]


@pytest.mark.parametrize("remedy", ["mend", "skip"])
def test_a_failed_addition_stays_out_until_it_is_mended_or_skipped(generate, cli, remedy):
    before = runs()
    flags = ["--params", table([[5, 3], [13, 1]]), "--append"]
    for again in (flags, []):
        code, log = generate(*again)
        assert code == 2 and "--failed skip" in log and runs() == before
    assert "has not finished" in cli(*files(rows(7, 1)), "--append")[2]
    table([[5, 3], [13, 1]])
    if remedy == "mend":
        Path("mended").touch()
    assert generate(*flags, *(["--failed", "skip"] if remedy == "skip" else []))[0] == 0
    assert runs().keys() - before.keys() == ({(5, 3), (13, 1)} if remedy == "mend" else {(5, 3)})
    assert cli(*files(rows(7, 1)), "--append")[0] == 0
    Path("mended").touch()
    assert generate("--keep-shards")[0] == 0
    assert runs().keys() - before.keys() == {(5, 3), (13, 1), (7, 1)}


def test_generate_keeps_imported_runs_and_cannot_mend_them(generate, cli):
    assert cli(*files(rows(7, 2)), "--append")[0] == 0
    before = runs()
    assert generate("--params", table([[5, 3]]), "--append")[0] == 0
    assert runs() == before | {(5, 3): "train"}
    Path("data/shard-00010.h5").write_bytes(b"damaged")
    assert "It was imported" in generate()[1]


def test_generate_names_what_an_append_lacks(generate):
    assert "go together" in generate("--append")[1]
    assert "a column for each of: a, b" in generate("--params", table([[1, 2, 3]], "a,b,c"), "--append")[1]
    shutil.rmtree("data")
    assert "There is no dataset" in generate("--params", table([[5, 3]]), "--append")[1]
    assert not Path("data").exists()

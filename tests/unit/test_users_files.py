"""No command replaces or removes what it did not write, and each clears what a killed one left."""

import re
import shutil
import sys
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tomli_w
from formats import U, save
from support import SMALL_BURGERS, changed, contents, heat, launch, stopped_copy, tiny

import hpc_ldm
from hpc_ldm import HpcLdmError
from hpc_ldm.claims import claim
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.files import partial_name
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.search.ranking import prepare_ranking, write_ranking
from hpc_ldm.search.sweep import load_sweep
from hpc_ldm.search.trial_store import Trial, TrialStore

pytestmark = pytest.mark.usefixtures("here")
BRIEF = changed(SMALL_BURGERS, problem={"steps": 5, "final_time": 0.2}, sampling={"points": [4]}, train=tiny()["train"])
LOOKALIKES = [
    "claim-2024.json",
    "claim-202412240930.json",
    ".thesis.pdf.partial",
    ".thesis.pdf.0123abcd.partial",
    "taxi.receipt",
    "checkpoints/step-100.safetensors",
    "checkpoints/.notes.partial",
    "trials/notes.json",
    "ray/tracing.txt",
]


def planted(folder, names):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(f'{{"mine": "{name}"}}')
    return {name: Path(folder, name).read_bytes() for name in names}.items()


def test_run_keeps_the_config_that_it_is_given_and_can_be_repeated(cli):
    Path("exp").mkdir()
    Path("exp/config.toml").write_text("# Mine.\n" + tomli_w.dumps(BRIEF))
    mine = contents(Path("exp")).items() | planted("exp", LOOKALIKES)
    first = cli("run", "exp/config.toml", "--out", "exp", "--solver", "scipy")
    assert first[0] == 0 and "exp/config.1.toml" in first[2]
    assert cli("run", "exp/config.toml", "--out", "exp")[:2] == first[:2]
    assert mine <= contents(Path("exp")).items()
    assert tomllib.loads(Path("exp/config.1.toml").read_text())["train"]["steps"] == 2
    assert (
        "Its own are in exp/config.1.toml" in cli("run", "exp/config.toml", "--out", "exp", "--set", "train.seed=3")[2]
    )

    metrics = Path("exp/report/metrics.json")
    metrics.write_text(metrics.read_text().replace('"all": 0.', '"all": 1.'))
    code, printed, _ = cli("run", "exp/config.toml", "--out", "exp")  # The new report times the query again.
    assert (code, re.sub("Speed: .*", "", printed)) == (0, re.sub("Speed: .*", "", first[1]))


def test_a_runs_config_is_replaced_only_if_it_is_neither_edited_nor_an_input(pair_run):
    text = (pair_run / "config.toml").read_text()
    cases = {"killed": text, "edited": text.replace("seed = 0", "seed = 1"), "input": text}
    for name, config in cases.items():
        Path(name).mkdir()
        Path(name, "config.toml").write_text(config)
        base = {"base": "input/config.toml"} if name == "input" else {}
        hpc_ldm.train(pair_run / "data", name, base | tiny(), device="cpu")
    assert [Path(name, "config.toml").read_text() == config for name, config in cases.items()] == [False, True, True]
    assert [Path(name, "config.1.toml").exists() for name in cases] == [False, True, True]


@pytest.mark.parametrize("name", ["best.safetensors", "model.safetensors", "checkpoints/step-000000002.safetensors"])
@pytest.mark.parametrize("is_model", [False, True])
def test_train_refuses_a_folder_with_a_users_weights(pair_run, burgers_data, name, is_model):
    planted("run", [name])
    if is_model:
        shutil.copy(pair_run / "model.safetensors", Path("run", name))
    before = contents(Path("run"))
    with pytest.raises(HpcLdmError, match="run"):
        hpc_ldm.train(burgers_data, "run", tiny(), device="cpu")
    assert contents(Path("run")) == before


def test_a_run_starts_again_once_its_checkpoints_are_removed(pair_run):
    run = shutil.copytree(pair_run, Path("run"))
    (run / "model.safetensors").rename(run / "best.safetensors")
    shutil.rmtree(run / "checkpoints")
    hpc_ldm.train(run / "data", run, tiny(), device="cpu")
    assert read_model(run).record.train.steps == 2


def test_train_clears_its_own_partial_files(pair_run):
    run = stopped_copy(pair_run, Path("run"))
    for name in ("best.safetensors", "config.toml", "checkpoints/step-000000004.safetensors"):
        partial_name(run / name).touch()
    hpc_ldm.train(run / "data", run, device="cpu")
    assert list(run.rglob(".*")) == []


@pytest.mark.parametrize("name", LOOKALIKES[:5])
def test_generate_refuses_a_folder_and_leaves_it_as_it_is(name):
    mine = planted("data", [name])
    with pytest.raises(HpcLdmError, match="neither empty nor a dataset"):
        hpc_ldm.generate(BRIEF, "data")
    assert contents(Path("data")).items() == mine


def test_mending_a_dataset_keeps_what_the_user_has_put_beside_it():
    hpc_ldm.generate(BRIEF, "data")
    mine = planted("data", [*LOOKALIKES, "plan.json"])
    hpc_ldm.generate(BRIEF, "data")
    Path("data/shard-00001.h5").unlink()
    with pytest.raises(HpcLdmError, match=r"plan\.json exists and is not the plan"):
        hpc_ldm.generate(BRIEF, "data")
    Path("data/plan.json").rename("plan.json")
    hpc_ldm.generate(BRIEF, "data")
    Path("plan.json").rename("data/plan.json")
    assert mine <= contents(Path("data")).items()


def test_a_sweep_keeps_what_the_user_has_put_beside_it(pair_run):
    Path("sweep.toml").write_text('[[points]]\n"train.steps" = 5')
    Path("out").mkdir()
    arguments = (Path("out"), load_sweep("sweep.toml"), DatasetStore(pair_run / "data"))
    TrialStore(*arguments)
    mine = planted("out", [*LOOKALIKES, "best.toml"])
    assert TrialStore(*arguments).trials == {}
    with pytest.raises(HpcLdmError, match=r"best\.toml exists"):
        prepare_ranking(Path("out"))
    assert mine <= contents(Path("out")).items()


def test_a_sweeps_best_config_is_replaced_until_it_is_edited():
    Path("sweep.toml").write_text('[[points]]\n"train.steps" = 5')
    trial = Trial(number=0, point={"train.steps": 5}, status="finished", history=((1.0, 0.1),))
    write_ranking(Path(), load_sweep("sweep.toml"), [trial])
    prepare_ranking(Path())
    Path("best.toml").write_text(Path("best.toml").read_text().replace("steps = 5", "steps = 9"))
    with pytest.raises(HpcLdmError, match=r"best\.toml exists and is not as this sweep wrote it"):
        prepare_ranking(Path())


@pytest.mark.parametrize("name", ["index.html", "metrics.json"])
def test_evaluate_replaces_only_a_report(pair_run, name):
    mine = planted("site", [name])
    with pytest.raises(HpcLdmError, match=f"{name} exists and is not an hpc-ldm report"):
        hpc_ldm.evaluate(pair_run, pair_run / "data", "site")
    assert contents(Path("site")).items() == mine


def test_import_keeps_an_empty_folder_what_it_is(cli, monkeypatch):
    source = Path(save(Path("u.npy"), u=U)).absolute()
    Path("group/lost+found").mkdir(parents=True)
    monkeypatch.chdir("group")
    Path().chmod(0o2770)
    before = Path().stat()
    assert cli("import", "--snapshots", source, "--axes", "trajectory time x y field", "--out", ".")[0] == 0
    after = (source.parent / "group").stat()
    assert (after.st_ino, after.st_mode) == (before.st_ino, before.st_mode)
    assert sorted(path.name for path in Path().iterdir()) == ["lost+found", "manifest.json", "shard-00000.h5"]


# It ends as a kill does, just before it renames something to the name that it is given.
KILLED_WRITER = """
import os, sys, numpy, hpc_ldm
sys.addaudithook(lambda event, paths: event == "os.rename" and str(paths[1]).endswith(sys.argv[1]) and os._exit(9))
hpc_ldm.write_dataset("data", [hpc_ldm.Trajectory(t=[0, 1], mu=[], u=numpy.ones((2, 3, 1)))])
"""


@pytest.mark.parametrize(
    ("exists", "target"), [(False, ".h5"), (False, "/data"), (True, ".h5"), (True, "/data/manifest.json")]
)
def test_a_killed_writer_is_cleared_up_after(exists, target):
    if exists:
        Path("data").mkdir()
    assert launch(sys.executable, "-c", KILLED_WRITER, target).returncode == 9 and list(Path().rglob(".*"))
    hpc_ldm.write_dataset("data", [heat(2)])
    assert sorted(map(str, Path().rglob("*"))) == ["data", "data/manifest.json", "data/shard-00000.h5"]


def test_a_writer_that_still_runs_is_left_alone():
    with claim(partial_name(Path("data").absolute())), pytest.raises(HpcLdmError, match="in use by process"):
        hpc_ldm.write_dataset("data", [heat(1)])


@pytest.fixture
def predict(cli, pair_run):
    def run(out, *flags, rows=None):
        np.save("mu.npy", np.linspace([0.8, 0.8], [0.9, 0.9], rows or 1))
        query = ("--params", "mu.npy") if rows else ("--mu", 1, 1)
        code, _, run.log = cli("predict", pair_run, *query, "--times", "0:1:3", "--out", out, *flags)
        return code

    return run


@pytest.mark.parametrize("out", ["mine.npz", "mine.h5", "mine.xdmf"])
def test_predict_replaces_only_an_earlier_prediction(predict, out):
    taken = Path(out if out != "mine.xdmf" else "mine.xdmf.h5")
    save(taken, u0=np.ones((16, 2)))
    before = taken.read_bytes()
    assert predict(out) == 2 and "is not an earlier prediction" in predict.log
    assert predict(out, "--initial", f"{taken}:u0") == 2 and "is an input" in predict.log
    assert taken.read_bytes() == before
    taken.write_bytes(b"")
    partial_name(taken).touch()
    assert predict(out) == predict(out) == 0
    assert list(Path().glob(".*")) == []


def test_an_earlier_prediction_that_is_an_input_is_kept_and_a_link_stays_one(cli, predict, pair_run):
    assert predict("u.npz", rows=3) == 0
    Path("link.npz").symlink_to("u.npz")
    assert "is an input" in cli("predict", pair_run, "--params", "u.npz:mu", "--times", 0, 1, "--out", "link.npz")[2]
    assert predict("link.npz", rows=4) == 0
    assert Path("link.npz").is_symlink() and len(np.load("u.npz")["u"]) == 4


def test_a_shorter_series_leaves_nothing_stale_of_its_own(predict):
    assert predict("u-77.xdmf") == 0
    others = contents(Path()).keys() | dict(planted(".", ["u-50.xdmf"])).keys()
    for rows, stems in ((11, [f"u-{i:02d}" for i in range(11)]), (2, ["u-0", "u-1"]), (None, ["u"]), (1, ["u-0"])):
        assert predict("u.xdmf", rows=rows) == 0
        assert contents(Path()).keys() == others | {stem + end for stem in stems for end in (".xdmf", ".xdmf.h5")}


def test_a_name_that_xml_cannot_hold_is_spelt_out(cli):
    hpc_ldm.write_dataset("data", [heat(1), heat(2)], fields=["a\uffff<"], parameters=["b\ufffe"])
    hpc_ldm.train("data", "run", tiny(), device="cpu")
    assert cli("predict", "run", "--mu", 1, "--times", 0, 1, "--out", "u.xdmf")[0] == 0
    assert {item.get("Name") for item in ElementTree.parse("u.xdmf").iter("Attribute")} == {"aU+FFFF<"}

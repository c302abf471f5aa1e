import tomllib

import pytest

from hpc_ldm import HpcLdmError
from hpc_ldm.config.loading import PRESETS, load_config, to_toml
from hpc_ldm.fom.plan import Plan


def test_the_six_presets():
    assert set(PRESETS) == {f"{name}{kind}" for name in ("burgers", "adr") for kind in ("", "-paper", "-quick")}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_states_its_steps_and_survives_saving(preset):
    config = load_config(preset)
    assert config.train.steps
    assert len(Plan(config).splits["interp"]) >= 4
    assert load_config(tomllib.loads(to_toml(config))) == config


@pytest.mark.parametrize("name", ["burgers", "adr"])
def test_paper_presets_are_the_papers_recipe_on_the_same_data(name):
    ours = load_config(name)
    paper = load_config(f"{name}-paper")
    assert (paper.problem, paper.sampling) == (ours.problem, ours.sampling)
    recipe = paper.train
    assert (recipe.optimizer, recipe.learning_rate, recipe.weight_decay, recipe.window) == ("adam", 5e-4, 1e-5, 40)
    assert (recipe.loss, recipe.decoded, recipe.consistency, recipe.substeps) == ("squared", 0, 0, 1)
    assert (paper.model.channels, paper.model.scheme, paper.model.time_input) == (32, "ralston2", "sinusoidal")


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_files_build_on_bases_however_they_were_saved(tmp_path, encoding, newline):
    (tmp_path / "shared.toml").write_text('base = "adr-quick"\n[train]\nseed = 3\nsteps = 5')
    (tmp_path / "mine.toml").write_text('base = "shared.toml"  # µ\n[train]\nsteps = 7', encoding, newline=newline)
    config = load_config(tmp_path / "mine.toml")
    assert (config.train.steps, config.train.seed, config.problem.name) == (7, 3, "adr")


def test_overrides_need_no_quotes():
    config = load_config("burgers", ["model.scheme=rk4", "model.parameter_scales=[log]", "train.learning_rate=1"])
    assert (config.model.scheme, config.model.parameter_scales, config.train.learning_rate) == ("rk4", ["log"], 1.0)


def test_naming_a_problem_brings_the_papers_data():
    config = load_config({"problem": {"name": "adr", "nodes": 64}})
    assert (config.problem.nodes, config.problem.steps, config.sampling.extrap) == (64, 1000, 400)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.stpes=3", "train.stpes is not a setting. Did you mean 'train.steps'"),
        ("trian.steps=3", "Did you mean 'train'"),
        ("model.window=3", "Did you mean 'train.window'"),
        ("train.steps=-1", "train.steps = -1: .*greater than or equal to 0"),
        ("train.steps=true", "train.steps = True"),
        ("train.learning_rate=nan", "finite"),
        ("model.scheme=rk5", "'ralston4'"),
        ("steps=3", "section.key=value"),
        ("sampling.high=[2.0]", "high <= outer_high"),
        ("sampling.outer_low=[-1.0]", "nu at -1. It must be positive"),
        ("sampling.points=[10000000]", "more than 1,000,000"),
        ("problem.nodes=1000000000", "The limits are"),
    ],
)
def test_bad_settings_are_named(override, message):
    with pytest.raises(HpcLdmError, match=message):
        Plan(load_config("burgers", [override]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[train\n", "not valid TOML.*line 1"),
        (b'base = "bad.toml"', "its own base"),
        (b'base = "burger"', "Did you mean 'burgers'"),
        (b"\n# \xb5", "line 2, is not UTF-8"),
        (b"steps = 3", "Did you mean 'problem.steps'"),
        (b"train = 3", "train = 3"),
    ],
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(HpcLdmError, match=message):
        load_config(tmp_path / "bad.toml")

"""The facts that statistics find, on problems whose facts are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc
from siblings import PERIOD, X, bump, pulse, rod, sine, stiff_decay, string
from support import RELEASED

import hpc_ldm
from hpc_ldm.config.loading import load_config
from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.data.training_set import TrainingSet
from hpc_ldm.model.facts.courses import Course
from hpc_ldm.model.facts.period import shared_period
from hpc_ldm.model.facts.sides import is_flat
from hpc_ldm.model.facts.transforms import best_transforms
from hpc_ldm.training.alternatives import questions
from hpc_ldm.training.model_builder import ModelBuilder


def settings_in_question(builder):
    asked = [question(builder) for question in questions(builder)]
    return {name for alternative in asked if alternative for name in alternative.settings}


@pytest.fixture
def builder_of(tmp_path):
    def build(runs, *overrides, **labels):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        hpc_ldm.write_dataset(folder, {"train": runs}, **labels)
        store = DatasetStore(folder)
        return ModelBuilder(load_config(None, overrides), store.manifest, TrainingSet(store, 1))

    return build


@pytest.mark.parametrize(
    ("forcing", "options", "time_input"),
    [
        (lambda t: 1, {"cubic": 2, "start": 1}, "none"),
        (lambda t: 0, {"start": 1, "noise": 0.02}, "none"),
        (sine, {}, "periodic"),
        (sine, {"noise": 0.02}, "periodic"),
        (lambda t: 1 + 0.05 * sine(t), {}, "periodic"),
        (lambda t: 1 + sine(t) ** 3, {"cubic": 2, "start": 1}, "periodic"),
        (pulse, {}, "transient"),
        (lambda t: 0.1 * pulse(t), {"start": 1}, "transient"),
        (lambda t: float(t < 1.3), {}, "transient"),
        (pulse, {"cubic": 2, "start": 1}, "transient"),
    ],
)
def test_the_time_input_follows_the_forcing(builder_of, forcing, options, time_input):
    found = builder_of(rod(forcing, count=10, **options)).spec.settings
    assert (found.time_input, found.second_order, found.fast_start) == (time_input, False, 0)
    assert found.period == (pytest.approx(PERIOD, rel=3e-4) if time_input == "periodic" else None)


@pytest.mark.parametrize("count", [1, 3, 6])
def test_a_few_nonlinear_runs_tell_a_pulse_from_a_steady_source(builder_of, count):
    found = [builder_of(rod(forcing, count, cubic=2, start=1)).spec.settings for forcing in (pulse, lambda t: 1)]
    assert [one.time_input for one in found] == ["transient", "none"]


def test_no_pilot_may_take_the_clock_from_a_forcing_that_happens_once(builder_of):
    asked = settings_in_question(builder_of(rod(pulse, count=10)))
    assert asked and "model.time_input" not in asked


def test_no_pilot_may_give_a_clock_to_a_lone_run_that_has_no_use_for_one(builder_of):
    lone, several = (builder_of(rod(lambda t: 1, count, cubic=2, start=1)) for count in (1, 6))
    assert "model.time_input" in settings_in_question(several) - settings_in_question(lone)


def test_the_penalty_on_curvature_is_questioned_only_for_many_runs_without_parameters(builder_of):
    runs = rod(lambda t: 1, count=6)
    bare = [replace(run, mu=[]) for run in runs]
    asked = ["train.curvature" in settings_in_question(builder_of(some)) for some in (bare, bare[:1], runs)]
    assert asked == [True, False, False]


def test_noise_raises_the_penalty_on_curvature(builder_of):
    clean, noisy = (builder_of(rod(lambda t: 1, count=6, noise=noise)).train.curvature for noise in (0, 0.01))
    assert (clean, noisy) == (0.15, pytest.approx(0.3, rel=0.2))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(2.2, 12), st.floats(0.2, 3), st.sampled_from([1e-6, 1.0, 1e6]), st.integers(0, 99))
def test_a_period_is_found_beneath_a_fading_start_and_a_stronger_harmonic(cycles, harmonic, unit, seed):
    random = np.random.default_rng(seed)
    t = np.linspace(0, 1, 200)
    phase = 2 * np.pi * cycles * t
    signals = np.stack([np.sin(phase), harmonic * np.cos(2 * phase + 1), np.exp(-4 * t), t], 1)
    courses = [Course(unit * (7 + t), np.zeros(0), signals @ random.standard_normal((4, 6))) for _ in range(4)]
    assert shared_period(courses) == pytest.approx(unit / cycles, rel=1e-4)


@pytest.mark.parametrize("period", [0.13, 0.27, 0.38])
def test_the_period_of_a_pure_sine_does_not_follow_its_rounding(period):
    t = np.linspace(0, 1, 200)
    values = np.sin(2 * np.pi * t[:, None] / period + [0, 1, 2.5]).astype(np.float32)
    assert shared_period([Course(t, np.zeros(0), values.astype(float))]) == pytest.approx(period, rel=1e-6)


@pytest.mark.parametrize("period", [5.3, 900.0])
def test_a_period_is_found_in_runs_too_long_to_read_whole(builder_of, period):
    t = np.arange(5000.0)
    runs = [
        hpc_ldm.Trajectory(t=t, mu=[a], u=a * np.sin(X[:8] + 2 * np.pi * t[:, None] / period)[..., None])
        for a in (1, 2)
    ]
    assert builder_of(runs).spec.settings.period == pytest.approx(period, rel=1e-5)


def test_runs_that_each_have_their_own_period_share_none(builder_of):
    t = np.linspace(0, 10, 200)
    runs = [hpc_ldm.Trajectory(t=t, mu=[c], u=np.sin(6 * X - c * t[:, None])[..., None]) for c in (3, 4, 5, 6, 7)]
    assert builder_of(runs).spec.settings.time_input == "none"
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"needs a period.*Set model\.period"):
        builder_of(runs, "model.time_input=periodic")


def test_a_wave_without_its_velocity_is_of_second_order_and_one_with_it_is_not(builder_of):
    found = [builder_of(string(with_velocity=both)).spec.settings for both in (False, True)]
    assert [(one.second_order, one.time_input) for one in found] == [(True, "none"), (False, "none")]


@pytest.mark.parametrize(
    ("x", "tilt", "expected"),
    [(X, 0, True), ((np.arange(16) + 0.5) / 16, 0, True), (np.linspace(0, 1, 400), 0.3, False), (X / 2, 0, False)],
)
def test_an_end_is_flat_only_if_its_slope_is_zero(x, tilt, expected):
    u = np.outer(np.cos(np.pi * x) + 0.4 * np.cos(3 * np.pi * x) + tilt * x, [1.0, 0.5])
    assert is_flat(u, 0.0) == is_flat(u[::-1], 0.0) == expected


def test_a_fast_start_needs_both_logarithmic_times_and_a_fast_mode(builder_of):
    stiff, smooth = (builder_of(stiff_decay(ratio)).spec.settings for ratio in (1e4, 2))
    assert (stiff.fast_start, smooth.fast_start) == (1e-6, 0)


@pytest.mark.parametrize("level", [0.0, 0.005, 0.05])
@pytest.mark.parametrize("on_mesh", [False, True])
def test_the_level_of_noise_is_found(builder_of, level, on_mesh):
    coords = np.random.default_rng(0).random((len(X), 2)) if on_mesh else None
    assert builder_of(rod(sine, count=8, noise=level), coords=coords).train.noise == pytest.approx(level, rel=0.2)


def test_each_of_six_parameters_gets_its_transform():
    places = qmc.Sobol(6, seed=0).random(128)
    mu = np.c_[0.1 * 100 ** places[:, :4], 0.1 + places[:, 4:]]
    outcomes = np.tanh(0.5 * places @ np.random.default_rng(0).standard_normal((6, 10)))
    assert best_transforms(mu, outcomes) == ["log"] * 4 + ["linear"] * 2


@pytest.mark.parametrize("start", [0, 1])
def test_a_parameter_that_places_a_source_is_a_coordinate(builder_of, start):
    found = builder_of(rod(lambda t: 1, moves=True, start=start)).spec.settings
    assert (found.parameter_scales, found.extent) == (["linear", "x"], [[0, 1]])


def test_a_grid_without_coordinates_takes_those_of_the_sources_parameter(builder_of):
    runs = [replace(run, mu=run.mu * [1, -20] + [0, 5]) for run in rod(lambda t: 1, moves=True)]
    found = builder_of(runs).spec.settings
    assert found.parameter_scales[1] == "x" and found.extent == [pytest.approx([5, -15], abs=0.2)]
    assert "x" not in builder_of(runs, coords=X[:, None]).spec.settings.parameter_scales


@pytest.mark.parametrize("solution", [lambda t, a: np.exp(-t) * bump(a), lambda t, a: bump(0.1 + 2 * a * t)])
def test_an_initial_bumps_place_and_a_speed_place_no_source(builder_of, solution):
    t = np.linspace(0, 0.6, 7)
    runs = [hpc_ldm.Trajectory(t=t, mu=[a], u=solution(t[:, None], a)[..., None]) for a in np.linspace(0.3, 0.7, 9)]
    assert builder_of(runs).spec.settings.parameter_scales == ["linear"]


@pytest.mark.parametrize(
    "stated",
    [
        {"model.time_input": "sinusoidal", "model.period": None},
        {"model.period": 2.0, "model.time_input": "periodic"},
        {"model.parameter_scales": ["log", "linear"]},
        {"model.second_order": True, "model.fast_start": 0.01, "model.nonnegative": True, "model.conserved": [True]},
        {"train.noise": 0.5, "train.augmentation": 0.0},
    ],
)
def test_a_stated_fact_is_obeyed_and_the_others_are_still_found(builder_of, stated):
    given = {name: value for name, value in stated.items() if value not in (None, "periodic")}
    overrides = [f"{name}={value!r}".replace("True", "true") for name, value in given.items()]
    builder = builder_of(rod(sine, moves=True, count=10), *overrides, "train.minutes=2")
    found = {f"model.{key}": value for key, value in builder.spec.settings}
    found |= {f"train.{key}": value for key, value in builder.train}
    assert {name: found[name] for name in stated} == stated
    assert "model.parameter_scales" in stated or found["model.parameter_scales"][1] == "x"


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 20), min_size=1, max_size=7), st.sampled_from([2, 3, 9]), st.sampled_from([0.0, 1.0]))
def test_runs_of_any_length_give_settings_without_a_warning(tmp_path_factory, lengths, points, motion):
    random = np.random.default_rng(0)
    runs = [
        hpc_ldm.Trajectory(t=random.random(n).cumsum(), mu=[n, 1], u=1 + motion * random.random((n, points, 2)))
        for n in lengths
    ]
    folder = tmp_path_factory.mktemp("runs")
    hpc_ldm.write_dataset(folder, {"train": runs})
    store = DatasetStore(folder)
    with np.errstate(all="raise", under="ignore"):
        found = ModelBuilder(load_config(None), store.manifest, TrainingSet(store, 1)).spec.settings
    assert found.nonnegative is True and found.conserved is False and found.time_scale > 0


def test_a_config_that_format_1_saved_finds_nothing_new_and_one_written_by_hand_does():
    saved = load_config(RELEASED / "v1/line/config.toml")
    assert (saved.model.nonnegative, saved.model.second_order, saved.train.noise) == (False, False, 0)
    by_hand = load_config({"model": saved.model.model_dump(exclude={"nonnegative"}), "train": {"steps": 9}})
    assert by_hand.model.nonnegative is by_hand.train.noise is None

"""Every setting. docs/reference/settings.md is generated from the descriptions here."""

import math
import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, PrivateAttr, Tag, model_validator

from hpc_ldm.records import Record

Kind = Literal["conv", "modal"]
Rule = Literal["polynomial", "trapezoid", "forward_euler", "backward_euler"]
Scheme = Literal["euler", "midpoint", "ralston2", "ralston4", "rk4"]
ParameterScale = Literal["linear", "sqrt", "log", "rate", "x", "y", "z"]
Boundary = Literal["zero", "mirror", "periodic"]
BUILT_IN = ("burgers", "adr")
# A config with a built-in problem and no base has this, followed by the problem's name, as its preset.
PROBLEM_PRESET = "the problem of "
AXES = ("x", "y", "z")
CONSTRAINTS = ("nonnegative", "conserved")  # These settings of [model] bind its answers.
MOST_SEARCHED_MODES = 96  # A modal model has more only where they are stated.
HELD_BACK = 0.2  # Pilot runs, and sweeps that compare time inputs, take this as `train.hold_back`.
TimeInput = Literal["none", "periodic", "transient", "sinusoidal"]
TimeScheme = Literal["backward-euler", "bdf2", "crank-nicolson"]
SideNodes = Annotated[int, Field(ge=3)]
# The value's type picks the form, so that an error speaks of that one alone.
BoxNodes = Annotated[
    Annotated[SideNodes, Tag("[all]")] | Annotated[list[SideNodes], Field(min_length=1, max_length=3), Tag("[each]")],
    Discriminator(lambda value: "[each]" if isinstance(value, list) else "[all]"),
]
Channels = Annotated[int, Field(ge=1, le=1024)]


def for_each_field(value: bool | list[bool] | None, count: int) -> list[bool]:
    """Expands a setting that is either one truth value for all fields, or a list with one for each."""
    return value if isinstance(value, list) else [bool(value)] * count


class Section(BaseModel):
    """A table of settings. It is immutable and strict, and refuses keys that it does not know."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class ProblemSettings(Section):
    """The full-order model. A built-in one takes what is not given from its preset."""

    name: str
    """`burgers`, `adr`, or FILE.py:NAME for your own [class](../problems.md#your-own-pde) or
    [function](../solvers.md). The file is looked for beside the config."""
    nodes: BoxNodes | None = None
    """A box's nodes along every side, or a list with those of each side. A class with a `mesh` does without it, and a
    function also without the next four."""
    steps: int | None = Field(None, ge=2)
    """Time steps."""
    final_time: float | None = Field(None, gt=0)
    """T."""
    scheme: TimeScheme = "backward-euler"
    """The [time stepping](../problems.md#time-stepping)."""
    save_every: int = Field(1, ge=1)
    """A snapshot is saved at the start, and after every so many steps. It must divide `steps`."""
    train_fraction: float = Field(1.0, gt=0, le=1)
    """T1 / T. Gradients come from [0, T1] alone."""
    validation_fraction: float = Field(0.0, ge=0, lt=1)
    """(T2 - T1) / T. (T1, T2] helps to choose the checkpoint."""
    tolerance: float = Field(1e-10, gt=0, lt=1)
    """Newton's residual, relative to the step's right-hand side. Iterative linear solvers take it too."""
    max_iterations: int = Field(25, ge=1)
    """Newton iterations allowed in one step."""

    @property
    def snapshots(self) -> int | None:
        return self.steps // self.save_every + 1 if self.steps else None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.name not in BUILT_IN and not re.fullmatch(r".+\.py:\w+", self.name):
            raise ValueError(f"name = {self.name!r} is neither burgers, adr nor of the form FILE.py:NAME")
        if self.train_fraction + self.validation_fraction > 1:
            raise ValueError("train_fraction and validation_fraction add up to more than 1")
        if self.steps and self.steps % self.save_every:
            raise ValueError(f"save_every = {self.save_every} does not divide steps = {self.steps}")
        if self.snapshots and round(self.train_fraction * (self.snapshots - 1)) < 1:
            raise ValueError("train_fraction leaves no step to train on")
        return self


class SamplingSettings(Section):
    """The parameters to solve for. Each list has one entry per parameter."""

    low: list[float] = []
    """Lower corner of the training box."""
    high: list[float] = []
    """Upper corner of the training box."""
    scales: list[Literal["linear", "log"]] = []
    """Each parameter is spaced or drawn evenly in its value or in its logarithm. By default all are `linear`."""
    design: Literal["grid", "sobol", "latin-hypercube"] = "grid"
    """The [design](../problems.md#sampling) whose points make `train` and `val`."""
    points: list[Annotated[int, Field(ge=2)]] = []
    """A grid's values along each side of the box."""
    count: int | None = Field(None, ge=2, le=1_000_000)
    """The points of a Sobol or Latin hypercube design. Sobol's are most even at a power of two."""
    signals: int = Field(1, ge=1, le=1_000_000)
    """Simulations at each point of the design, each with [inputs](../inputs.md#simulating) drawn for it. A problem that
    has inputs and no parameters needs only this setting."""
    outer_low: list[float] | None = None
    """Lower corner of the box that `extrap` is taken from, outside the training box. By default `low`."""
    outer_high: list[float] | None = None
    """Upper corner of that box. By default `high`."""
    interp: int | None = Field(None, ge=0)
    """Size of `interp`. By default all midpoints of a grid, each with a fifth as many `signals`. Another design gets a
    fifth as many simulations as it has, at random points."""
    extrap: int = Field(0, ge=0, le=1_000_000)
    """Size of `extrap`: equally spaced for one parameter, uniformly drawn for several."""
    validation_share: float = Field(0.2, ge=0, lt=1)
    """The share of the design that becomes `val`. Corners and each range's ends stay in `train`."""
    seed: int = Field(0, ge=0)
    """Seeds those choices, and the inputs."""
    shard_size: int = Field(4, ge=1)
    """Trajectories in a shard: the unit of work of a rank, and the most that it can lose."""

    @property
    def outer(self) -> tuple[list[float], list[float]]:
        return self.outer_low or self.low, self.outer_high or self.high

    @property
    def size(self) -> int:
        """Counts the simulations of `train` and `val`."""
        return (self.count or math.prod(self.points)) * self.signals

    @model_validator(mode="after")
    def _check_boxes(self) -> Self:
        corners = (self.outer[0], self.low, self.high, self.outer[1])
        is_grid = self.design == "grid"
        if is_grid and self.count:
            raise ValueError('count is for design = "sobol" or "latin-hypercube". A grid takes points')
        if not (is_grid or (self.count and self.low)):
            raise ValueError(f"design = {self.design!r} needs low, high and count, which takes the place of points")
        if any(len(corner) != len(self.points if is_grid else self.low) for corner in corners):
            raise ValueError(f"low, high, {'points, ' if is_grid else ''}outer_low and outer_high differ in length")
        if len(self.scales) not in (0, len(self.low)):
            raise ValueError(f"scales needs an entry for each of the {len(self.low)} parameters")
        if any(scale == "log" and lowest <= 0 for scale, lowest in zip(self.scales, corners[0], strict=False)):
            raise ValueError('the scale "log" needs a positive low and outer_low')
        if not self.low and "signals" not in self.model_fields_set:
            raise ValueError("low, high and points are needed, or signals for a problem without parameters")
        if not all(a <= b < c <= d for a, b, c, d in zip(*corners, strict=True)):
            raise ValueError("each parameter needs outer_low <= low < high <= outer_high")
        if self.extrap and self.outer == (self.low, self.high):
            raise ValueError("the outer box is the training box: widen it, or set extrap = 0")
        return self


class Regression(Section):
    """The least squares that start a modal model. Validation chooses them all, unless the table is given."""

    rule: Rule = "polynomial"
    """How the vector field is integrated from one snapshot to the next. Euler's rules fit a discrete model, which is
    then made continuous, and need equal gaps."""
    span: int = Field(1, ge=1)
    """The gaps between snapshots that one equation covers. More of them average noise out."""
    ridge: float = Field(1e-10, gt=0)
    """Weight of the linear terms' distance from plain damping."""
    nonlinear_ridge: float = Field(1e-6, gt=0)
    """Weight of the size of the nonlinear terms and the forcing."""
    damping: float = Field(1.0, ge=0)
    """The rate of decay, per gap, that `ridge` draws the linear terms towards. Directions that the data never shows
    fade at it."""
    parameter_degree: int = Field(1, ge=0, le=3)
    """The degree of the linear terms and the forcing, as polynomials in the parameters."""
    nonlinear_parameter_degree: int = Field(0, ge=0, le=1)
    """The degree of the nonlinear terms, as polynomials in the parameters."""
    left_out: tuple[str, ...] = Field((), strict=False)
    """The names of parameters that no polynomial depends on, such as one that only shapes the initial state."""
    input_degrees: tuple[Annotated[int, Field(ge=1, le=32)], ...] = Field((), strict=False)
    """How many [functions of each input](../modal.md#inputs) the forcing has, with their products: up to 3 are its
    powers, and more a Fourier series. Without them, the forcing is linear in the inputs."""
    input_slopes: bool = False
    """The forcing has the inputs' slopes in time too, as it must where an input sets a boundary value."""
    smooth_inputs: bool = False
    """The solver's inputs were smooth, so the fit integrates them by the `rule`, as it does the states. A rollout still
    takes them as linear between their rows."""
    bilinear: bool = False
    """The vector field has the products of each coordinate with each input, as where an input is a coefficient."""
    intervals: int = Field(16, ge=1, le=256)
    """Pieces of the forcing's spline, in the trained times or in a period."""
    closure: int = Field(0, ge=0, le=256)
    """So many runs get a forcing of their own, and a Gaussian process interpolates those. 0 is none."""
    corrections: int = Field(0, ge=0, le=100)
    """How often the fit is repeated with the rule's error, as measured on the model's own rollouts, taken off."""


class ModelSettings(Section):
    """The model. What has no default is [worked out from the data](../own-data.md#defaults)."""

    kind: Kind | None = None
    """`conv` is the paper's convolutional model, and `modal` has [POD coordinates](../modal.md). By default
    validation chooses, and a setting that only `conv` reads, or `modes`, means `conv`."""
    widths: Annotated[list[Channels], Field(min_length=1, max_length=20)] | None = None
    """The autoencoder's channels at each level, coarsest first. Each level halves every side of the
    grid. So the levels set the latent grid."""
    pooled_levels: int | None = Field(None, ge=0, le=19)
    """So many of the finest levels have [no convolutions](../method.md#large-meshes), and a training step's cost
    does not follow the mesh. By default none up to 16,384 grid points, and beyond as many as leave at most 8,192."""
    activation: Literal["elu", "squareplus"] | None = None
    """The autoencoder's activation: the paper's `elu`, which is the default, or `squareplus`. That has no kink, so
    a query [decodes fewer times](../kernels.md#queries)."""
    latent_channels: Channels | None = None
    """Channels of the latent state."""
    modes: int | None = Field(None, ge=0, le=256)
    """POD modes of the training snapshots. In `conv`, a linear map of the latent state adds them to the decoder's
    output. In `modal` they are the latent state."""
    degree: int | None = Field(None, ge=1, le=3)
    """The degree of a modal vector field's polynomial in the state."""
    neurons: int | None = Field(None, ge=0, le=1024)
    """Hidden units of a modal vector field's neural term. 0 is none."""
    regression: Regression | None = None
    """A [table of its own](#modelregression)."""
    cell_averages: bool = True
    """The latent state is the snapshot's cell averages plus the encoder's correction. The paper's is the encoder's
    output alone."""
    channels: Channels = 32
    """Hidden channels of the latent vector field."""
    embedding: int | None = Field(None, ge=0, le=1024)
    """Width of the network that turns time and parameters into the FiLM modulation. 0 makes it an affine map."""
    boundary: Boundary | Annotated[list[Boundary], Field(min_length=1, max_length=3)] | None = None
    """What the model sees beyond the grid: `zero`, `mirror` or `periodic`, or a list with one for each side. A mirror
    suits an equation that is the same everywhere, with zero-gradient boundaries. It adds 8 latent points to a side,
    which is cheap only in 1D."""
    scheme: Scheme | None = None
    """The Runge-Kutta scheme: `euler`, `midpoint`, `ralston2`, `ralston4` or `rk4`. By default `ralston2` for `conv`,
    and `rk4` for `modal`."""
    time_input: TimeInput | None = None
    """What the vector field knows of time: nothing (an autonomous problem), the phase within `period`, or the
    paper's sinusoidal encoding. `transient` is that encoding stopped at the last trained time, for a forcing that
    happens once."""
    period: float | None = Field(None, gt=0)
    """The forcing's period, in the data's time. With an open `time_input`, it makes that `periodic`."""
    fast_start: float | None = Field(None, ge=0)
    """From this long after the first time on, the vector field works in the logarithm of time, until `time_scale`
    takes over. It suits a stiff start that is saved on logarithmic times. 0 is none."""
    second_order: bool | None = None
    """A snapshot is not the whole state, as a wave's lacks the velocity. In training the encoder then also sees the
    slope in time, and a query must start from a state like the training runs' first ones."""
    nonnegative: bool | list[bool] | None = None
    """Predictions are never negative. A list has an entry for each field."""
    conserved: bool | list[bool] | None = None
    """Predictions keep the initial state's integral. A list has an entry for each field."""
    time_scale: float | None = Field(None, ge=1e-200)
    """The data's time per unit of latent time."""
    field_scaling: Literal["standard", "range"] = "standard"
    """Each field less its median and over its root-mean-square spread, or the paper's map to [-1, 1]."""
    parameter_input: Literal["scaled", "sinusoidal"] = "scaled"
    """Each parameter mapped to [-1, 1], or the sinusoidal encoding of that."""
    parameter_scales: list[ParameterScale] | None = None
    """The transform of each parameter before that map. `linear`, `sqrt` or `log`.
    One may be a `rate`: a factor of one of
    the equation's terms, such as a viscosity. `x`, `y` and `z` mark the coordinates of a point, such as a source,
    along the grid's first, second and third sides."""
    extent: list[Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None
    """The coordinates of the grid's first and last points along each side, for such a point and for ParaView. By
    default the dataset's, or else 0 and 1."""
    encoding_size: int = Field(8, ge=2, le=256, multiple_of=2)
    """Sines and cosines per encoded value: the paper's k."""
    encoding_base: float = Field(2.0, gt=1)
    """The ratio of successive frequencies: the paper's T_max."""

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        for scale in ("rate", *AXES):
            if (self.parameter_scales or []).count(scale) > 1:  # type: ignore[arg-type]
                raise ValueError(f"only one of parameter_scales can be {scale!r}")
        if any(first == last for first, last in self.extent or []):
            raise ValueError("each side's extent needs two different coordinates")
        return self


class TrainSettings(Section):
    """The training recipe. What has no default is [worked out from the data](../own-data.md#defaults)."""

    steps: int | None = Field(None, ge=0, lt=10**9)
    """Optimiser steps. Every schedule is a function of these. 0 is for `train --from`, which then only
    [calibrates](../trust.md#older-models)."""
    minutes: float | None = Field(None, gt=0, le=1e9)
    """Used only without `steps`: a budget for reading the data, working out the settings and training. What the
    [pilot runs](../facts.md#pilot-runs) leave is turned into steps once, by timing a few. A run that falls behind
    passes over some of them."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Seeds the weights and the batches."""
    batch_size: int = Field(16, ge=1, le=65536)
    """Windows in a step, over all ranks together. [Some large grids](../method.md#large-meshes) get fewer."""
    stride: int = Field(1, ge=1)
    """Training sees every `stride`-th snapshot."""
    hold_back: float | None = Field(None, ge=0, le=0.5)
    """This last share of each training run gives no gradients, and those times make half of the validation. It
    shows a model that only memorises the clock. By default 0, and 0.2 in a sweep that varies the time input."""
    noise: float | None = Field(None, ge=0, le=10)
    """The snapshots' noise, as a share of a field's spread. What is worked out from the data looks past it, and
    each window starts with as much again."""
    window: int | None = Field(None, ge=2)
    """The most snapshots in a window. Each step draws its length from 2 up to this."""
    final_window: int | None = Field(None, ge=0)
    """The most snapshots in a window in the last quarter of the steps, if it is more than `window`. Long windows
    correct the slow drifts that short ones hardly show, and would only slow the start."""
    initial_share: float = Field(0.1, ge=0, le=1)
    """The share of windows that start at the initial state, as long rollouts do."""
    final_share: float | None = Field(None, ge=0, le=1)
    """The share of windows that end at a run's last trained snapshot, which few others reach. `initial_share` comes
    first. By default 0.3 for very few runs, and otherwise 0."""
    decoded: int = Field(4, ge=0)
    """Snapshots of a window that enter the loss, stratified at random. 0 takes them all."""
    substeps: int | None = Field(None, ge=1, le=1000)
    """Runge-Kutta steps between two snapshots."""
    interpolation: int = Field(0, ge=0, le=12, multiple_of=2)
    """Also train between snapshots, on the polynomial in time through this many of them. It suits smooth data
    whose snapshots are far apart. 0 trains on the snapshots alone."""
    shortest_step: float = Field(0.5, gt=0, le=1)
    """The shortest time step of an interpolated window, as a share of the full one. Each window draws its own share
    between this and 1. Only `interpolation` uses it."""
    loss: Literal["relative", "squared"] = "relative"
    """Each snapshot's relative L2 error, or the paper's mean squared error."""
    consistency: float = Field(1.0, ge=0)
    """Weight of the distance between a window's last latent state and that snapshot's encoding."""
    curvature: float | None = Field(None, ge=0)
    """Weight of the vector field's second differences in the state and in the `linear` parameters. It keeps the field
    straight between few runs and just beyond them. By default 0.15, more under noise, and 0 from 64 training runs
    on."""
    anchor: float = Field(0.02, ge=0)
    """Weight of the size of the encoder's correction to the cell averages, where the model has them."""
    augmentation: float | None = Field(None, ge=0)
    """Weight of the autoencoder's error on stretched, shifted and scaled copies of training snapshots. It helps
    where solutions leave the trained region of space."""
    stretch: float | None = Field(None, ge=1, le=10)
    """The most that such a copy is stretched."""
    shifts: bool | None = None
    """Each window is moved along the periodic sides by a random number of points. It multiplies the data of an
    equation that is the same everywhere, and is wrong for any other."""
    optimizer: Literal["soap", "adam"] = "soap"
    """SOAP is Adam in the eigenbasis of Shampoo's preconditioner."""
    learning_rate: float | None = Field(None, gt=0, le=1e36)
    """The peak rate. It falls linearly to zero after the warm-up. By default 5e-3, and beyond 2000 steps less by
    the square root of their number. With `--from` it is [scaled down](../trust.md#growing-a-model)."""
    warmup: float = Field(0.02, ge=0, lt=1)
    """The share of the steps over which the rate rises."""
    weight_decay: float = Field(0.0, ge=0)
    """Decoupled weight decay."""
    validations: int = Field(20, ge=1)
    """How often in a run the model is validated and a checkpoint written."""
    validation_runs: int | None = Field(None, ge=0)
    """Validate on at most this many runs, evenly picked. 0 takes all, as stated `steps` do by default. A budget takes
    as many as cost about 7 % of it, and at least 16."""
    patience: int | None = Field(None, ge=0)
    """Stop after this many validations without a new best. 0 never stops early, and a budget does not by default,
    since most of the gain comes as the rate falls. With stated `steps` the default is 10."""
    outlier_factor: float = Field(100.0, ge=0)
    """An [outlying run](../own-data.md#failed-and-outlying-runs) that reaches this many times as far as the others
    is left out of training. 0 keeps every run."""
    memory: float = Field(2.0, gt=0)
    """GiB for each rank's training snapshots. More of them are streamed from the shards, with the same result.
    The default shrinks to 40 % of a rank's share of the node's or the job's memory."""


class SettingsOrigin(Record):
    """Where a config's values came from. It is stored with them, so that resuming can tell what the user stated."""

    preset: str | None = None
    stated: tuple[str, ...] = ()  # These section.key names are in the user's own files, mappings or `--set`.


class Config(Section):
    """All four sections. Two configs with equal values are equal, wherever the values came from."""

    problem: ProblemSettings | None = None
    sampling: SamplingSettings | None = None
    model: ModelSettings = ModelSettings()
    train: TrainSettings = TrainSettings()
    _origin: SettingsOrigin = PrivateAttr(SettingsOrigin())
    _files: tuple[Path, ...] = PrivateAttr(())

    @property
    def origin(self) -> SettingsOrigin:
        return self._origin

    @property
    def files(self) -> tuple[Path, ...]:
        """The resolved paths of the files that it was read from."""
        return self._files

    def with_origin(self, origin: SettingsOrigin, files: tuple[Path, ...]) -> Self:
        config = self.model_copy()
        config._origin = origin
        config._files = files
        return config

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and dict(self) == dict(other)


SECTIONS: dict[str, type[Section]] = {
    "problem": ProblemSettings,
    "sampling": SamplingSettings,
    "model": ModelSettings,
    "train": TrainSettings,
}

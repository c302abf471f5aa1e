"""The table of cases."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from benchmarks.scoreboard import generated, measures, peers, published
from benchmarks.scoreboard.measures import Measure
from benchmarks.scoreboard.peers import Peer
from benchmarks.scoreboard.simulations import Simulations

_OPINF = {"opinf": peers.operator_inference}
_LONE = _OPINF | {"PyDMD": peers.dynamic_mode_decomposition}
_INTERPOLATING = {"POD + GP": peers.pod_gaussian_process, "POD + RBF": peers.pod_radial_basis}
_PARAMETRIC = _OPINF | _INTERPOLATING


@dataclass(frozen=True)
class Case:
    """A problem, its measure and its peers."""

    simulate: Callable[..., Simulations] | None  # It takes a published case's file. None is a preset's dataset.
    measure: Measure
    peers: Mapping[str, Peer]
    file: str | None = None  # A published case has this name in the user's folder.
    reported: Mapping[str, float] = field(default_factory=dict)  # These peers' figures are their authors'.
    is_predictable: bool = True  # The error's growth says something: the problem is solved here, and is not chaotic.
    splits: int = 1  # Every method is fitted to so many draws of the splits, and has their median.
    settings: tuple[str, ...] = ()  # Our training gets these, which only give it more time.


def _apebench(name: str, reported: float | None = None, is_predictable: bool = True) -> Case:
    return Case(
        partial(generated.apebench_scenario, name),
        measures.geometric_mean_error,
        _OPINF | {"ResNet": partial(peers.apebench_resnet, name)},
        reported={"APEBench's best, published": reported} if reported else {},
        is_predictable=is_predictable,
    )


def _lone_published(read: Callable[..., Simulations], file: str) -> Case:
    return Case(read, measures.later_field_errors, _LONE, file, is_predictable=False)


CASES = {
    "apebench-burgers": _apebench("diff_burgers"),
    "apebench-kdv": _apebench("diff_kdv", 0.079),
    "apebench-ks": _apebench("diff_ks", 0.158, is_predictable=False),
    "apebench-burgers-2d": Case(
        partial(generated.apebench_scenario, "diff_burgers", dimension=2),
        measures.geometric_mean_error,
        {},
        reported={"APEBench's best, published": 0.054},
        settings=("train.minutes=30",),
    ),
    "wake": Case(generated.wake, measures.later_error, _LONE),
    "burgers-shock": _lone_published(published.burgers_shock, "burgers_shock.mat"),
    "cylinder": _lone_published(published.cylinder, "cylinder"),
    "euler": _lone_published(published.euler, "euler.npy"),
    "heat": Case(published.heat, measures.mean_error, _PARAMETRIC, "heat", is_predictable=False, splits=3),
    "string": Case(generated.string, measures.mean_error, _PARAMETRIC),
    "lasdi-burgers": Case(
        generated.lasdi_burgers, measures.largest_error, _PARAMETRIC, reported={"GPLaSDI, published": 1.2e-2}
    ),
    "plate": Case(generated.plate, measures.mean_error, _PARAMETRIC),
    "dye": Case(generated.dye, measures.mean_error, _PARAMETRIC),
    "noisy-dye": Case(partial(generated.dye, noise=0.02), measures.mean_error, _PARAMETRIC),
    "stiff": Case(generated.stiff, measures.mean_error, _INTERPOLATING),
    "adr": Case(None, measures.mean_error, {}, reported={"the paper, published": 2.67e-2}),
}

"""The methods that a user might pick in place of ours. Each is fitted to `train`, and `val` chooses its settings."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy.interpolate import RBFInterpolator

from benchmarks.scoreboard.measures import Predictor
from benchmarks.scoreboard.simulations import Task
from hpc_ldm.evaluation.indicators import field_errors, relative_error
from hpc_ldm.model.pod import Pod

# A peer yields a description and a predictor for each of its settings.
Candidates = Iterator[tuple[str, Predictor]]
Peer = Callable[[Task], Candidates]

_TRANSFORMS = {"linear": np.positive, "sqrt": np.sqrt, "log": np.log}
_RANKS = (2, 4, 6, 8, 10, 12, 16, 20, 25, 30)
_RIDGES = (1e-8, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_QUADRATIC_RIDGES = (1e-8, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e3)
_MOST_SNAPSHOTS = 4096


def best_on_validation(peer: Peer, task: Task) -> tuple[str, Predictor]:
    def error(candidate: tuple[str, Predictor]) -> float:
        errors = []
        for run in task.val:
            u = candidate[1](run.u[0], run.t, run.mu)
            later = task.spans["validation"]
            errors.append(field_errors(run.u[later], u[later]) if task.is_lone else relative_error(run.u, u))
        return float(np.nan_to_num(np.ma.concatenate(errors).compressed().mean(), nan=np.inf))

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # Many of the settings diverge.
        return min(peer(task), key=error)


class _Coordinates:
    """POD coordinates of the training snapshots, with each field scaled by its spread and the leading one of size 1."""

    def __init__(self, task: Task, centred: bool = True) -> None:
        u = np.concatenate([run.u for run in task.train]).astype(np.float64)
        u = u[:: -(-len(u) // _MOST_SNAPSHOTS)]
        self._shape = u.shape[1:]
        self._scale = u.reshape(-1, u.shape[-1]).std(0)
        self._pod = Pod((u / self._scale).reshape(len(u), -1), max(_RANKS), centred)
        self._size = self._pod.singular_values[0] / np.sqrt(len(u))

    def of(self, u: np.ndarray, rank: int) -> np.ndarray:
        """Takes (snapshot, *space, field) to (mode, snapshot)."""
        return self._pod.project((u / self._scale).reshape(len(u), -1)).T[:rank] / self._size

    def snapshots(self, q: np.ndarray) -> np.ndarray:
        rows = self._pod.mean + self._size * q.T @ self._pod.modes.T[: len(q)]
        return rows.reshape(-1, *self._shape) * self._scale


def operator_inference(task: Task) -> Candidates:
    """opinf's discrete model with constant, linear and quadratic terms. The first two are affine in the parameters."""
    import opinf

    mu = np.stack([run.mu for run in task.train])
    count = 1 + mu.shape[1]

    def affine(values: np.ndarray) -> np.ndarray:
        return np.r_[1, (values - mu.mean(0)) / np.ptp(mu, axis=0)]

    def predict(model: object, coordinates: _Coordinates, u0: np.ndarray, t: np.ndarray, mu: np.ndarray) -> np.ndarray:
        start = coordinates.of(u0[None], model.state_dimension)[:, 0]
        return coordinates.snapshots(model.predict(affine(mu), start, len(t)))

    for centred in (True, False):
        coordinates = _Coordinates(task, centred)
        for rank in _RANKS:
            states = [coordinates.of(run.u, rank) for run in task.train]
            operators = opinf.operators
            terms = [operators.AffineConstantOperator(count), operators.AffineLinearOperator(count)]
            sizes = [count * (1 + rank), rank * (rank + 1) // 2]
            solver = opinf.lstsq.TikhonovSolver(np.ones(sum(sizes)), method="normal")
            model = opinf.models.ParametricDiscreteModel([*terms, operators.QuadraticOperator()], solver)
            model.fit(list(map(affine, mu)), [q[:, :-1] for q in states], [q[:, 1:] for q in states])
            for ridges in product(_RIDGES, _QUADRATIC_RIDGES):
                model.solver.regularizer = np.repeat(ridges, sizes)
                try:
                    model.refit()
                except np.linalg.LinAlgError:
                    continue
                fitted = opinf.models.ParametricDiscreteModel([term.copy() for term in model.operators])
                yield f"{rank} modes, {centred=}, {ridges=}", partial(predict, fitted, coordinates)


def dynamic_mode_decomposition(task: Task) -> Candidates:
    """PyDMD's DMD of a lone run's POD coordinates, with 1 to 16 of its snapshots as the state."""
    from pydmd import HODMD

    def predict(dmd: HODMD, coordinates: _Coordinates, _: np.ndarray, t: np.ndarray, __: np.ndarray) -> np.ndarray:
        dmd.dmd_time["tend"] = len(t) - 1
        return coordinates.snapshots(dmd.reconstructed_data.real[:, : len(t)])

    coordinates = _Coordinates(task, centred=False)
    for rank, delays, kept in product(_RANKS, (1, 2, 4, 8, 16), (1, 2, 3)):
        if kept <= delays:
            dmd = HODMD(svd_rank=kept * rank, svd_rank_extra=-1, exact=True, opt=True, d=delays)
            dmd.fit(coordinates.of(task.train[0].u, rank))
            yield f"{rank} modes, {delays} delays, rank {kept * rank}", partial(predict, dmd, coordinates)


def _over_parameters(task: Task, regressions: Callable[[np.ndarray, np.ndarray], Iterator[tuple]]) -> Candidates:
    """Interpolates the POD coefficients of whole trajectories. Such a method knows nothing past the trained times."""
    mu = np.stack([run.mu for run in task.train])
    u = np.stack([run.u for run in task.train]).astype(np.float64)
    scale = u.reshape(-1, u.shape[-1]).std(0)
    pod = Pod((u / scale).reshape(len(u), -1))
    size = pod.singular_values[0] / np.sqrt(len(u))
    coefficients = pod.project((u / scale).reshape(len(u), -1)) / size

    def placed(transform: Callable, values: np.ndarray) -> np.ndarray:
        return (transform(values) - transform(mu).mean(0)) / transform(mu).std(0)

    def predict(regression: Callable, transform: Callable, _: np.ndarray, t: np.ndarray, mu: np.ndarray) -> np.ndarray:
        known = pod.reconstruct(size * regression(placed(transform, mu[None]))).reshape(u.shape[1:]) * scale
        return np.concatenate([known, np.full((len(t) - len(known), *known.shape[1:]), np.nan)])

    for name, transform in _TRANSFORMS.items():
        if name == "linear" or mu.min() > 0:
            for settings, regression in regressions(placed(transform, mu), coefficients):
                yield f"{name} parameters, {settings}", partial(predict, regression, transform)


def pod_gaussian_process(task: Task) -> Candidates:
    """scikit-learn's process, with a length for each parameter and a level of noise, both by maximum likelihood."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def regressions(x: np.ndarray, y: np.ndarray) -> Iterator[tuple]:
        for smoothness, leading in product((2.5, np.inf), (1, 4, y.shape[1])):
            shape = kernels.Matern(np.ones(x.shape[1]), nu=smoothness)
            kernel = kernels.ConstantKernel() * shape + kernels.WhiteKernel(1e-4, (1e-12, 1))
            kernel = GaussianProcessRegressor(kernel).fit(x, y[:, :leading]).kernel_
            process = GaussianProcessRegressor(kernel, optimizer=None).fit(x, y)
            yield f"Matern {smoothness}, lengths from {leading} modes", process.predict

    return _over_parameters(task, regressions)


def pod_radial_basis(task: Task) -> Candidates:
    def regressions(x: np.ndarray, y: np.ndarray) -> Iterator[tuple]:
        kernels = [(name, 1.0) for name in ("thin_plate_spline", "cubic", "quintic")]
        kernels += product(("multiquadric", "gaussian"), (0.1, 0.2, 0.5, 1.0))
        for (kernel, epsilon), smoothing in product(kernels, (0, 1e-6, 1e-3)):
            try:
                basis = RBFInterpolator(x, y, kernel=kernel, epsilon=epsilon, smoothing=smoothing)
            except (ValueError, np.linalg.LinAlgError):  # There are too few runs for this kernel's polynomial.
                continue
            yield f"{kernel}, {epsilon=}, {smoothing=}", basis

    return _over_parameters(task, regressions)


def apebench_resnet(name: str, task: Task, steps: int = 10_000) -> Candidates:
    """APEBench's ResNet with its own recipe, which trains on all 50 runs, the five of `val` included."""
    import apebench
    import equinox

    network = "Res;26;8;relu"
    schedule = f"adam;{steps};warmup_cosine;0.0;1e-3;{steps // 5}"
    stepper = apebench.scenarios.scenario_dict[name](optim_config=schedule)(network_config=network)[1]
    step = equinox.filter_jit(stepper)

    def predict(u0: np.ndarray, t: np.ndarray, _: np.ndarray) -> np.ndarray:
        states = [u0.T]
        for _ in t[1:]:
            states.append(step(states[-1]))
        return np.stack(states).swapaxes(1, 2)

    yield network, predict

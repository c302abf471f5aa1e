"""`predict`: one query or a table of them, written to a file."""

import logging
import math
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.signals import Signal, with_rows
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.files import require_disk
from hpc_ldm.importing.tables import Decimal
from hpc_ldm.machine import require_memory
from hpc_ldm.model.query import parse_tolerance
from hpc_ldm.model.sensors import SensorPlacer
from hpc_ldm.model.storage.location import model_path
from hpc_ldm.model.storage.model_file import ModelFile, read_model
from hpc_ldm.model.surrogate import Surrogate, surrogate_of
from hpc_ldm.model.trust.calibration import LEVEL
from hpc_ldm.model.trust.estimator import parse_level, why_no_estimates
from hpc_ldm.model.trust.novelty import unlike_message
from hpc_ldm.predicting.initial_states import read_states
from hpc_ldm.predicting.largest_errors import LargestErrors
from hpc_ldm.predicting.outputs import Predictions, Series, prepare_file
from hpc_ldm.predicting.request import WRITERS, PredictRequest, asked_inputs, asked_parameters, asked_points
from hpc_ldm.predicting.series_files import prepare_series, remove_stale_series

log = logging.getLogger(__name__)


def predict_to_file(
    model: str, request: PredictRequest, device: str, backend: str, tolerance: float | None, level: float | None
) -> list[tuple[str, str]]:
    """Returns the largest estimated errors, as names and their texts."""
    t = request.t
    out = request.out
    model_file = read_model(model)
    spec = model_file.record.spec
    tolerance = parse_tolerance(spec, tolerance, "--tolerance")
    no_estimates = why_no_estimates(model, model_file)
    if no_estimates and level is not None:
        raise HpcLdmError(no_estimates)
    level = parse_level(LEVEL if level is None else level, "--level")
    mu = asked_parameters(request, spec)
    rows = np.atleast_2d(mu)
    row_count = len(mu) if mu.ndim == 2 else None
    surrogate = surrogate_of(model_file, model, device, backend, warns=False)
    points = None if request.at is None else _located(request.at, request.decimal, surrogate._placer)
    nodes = math.prod(spec.space) if points is None else len(points)
    value_bytes = np.dtype(spec.precision).itemsize + (0 if points is None else 8)  # A point has its estimate too.
    size = len(t) * nodes * len(spec.fields) * value_bytes
    require_memory(2 * size, "The result", "Ask for fewer times.")
    require_disk(out, size * len(rows), "The result", "Ask for fewer times or parameters.")
    sources = [model_path(model), *request.input_paths()]
    if out.suffix == ".xdmf":
        prepare_series(out, row_count, sources)
    else:
        prepare_file(out, sources)
    if request.initial is None:
        starts, lead_in = _stored_start(model_file, t)
    else:
        starts = read_states(
            request.initial, spec, model_file.mesh, len(rows), t[0] if len(t) else 0.0, request.decimal
        )
        lead_in = []
    times = np.concatenate([lead_in, t])
    unlike = surrogate._states.examine(starts, times, rows).reason if request.initial else None
    starts = np.broadcast_to(starts, (len(rows), *starts.shape[1:]))
    signals = asked_inputs(request, spec, len(rows), times[0] if len(times) else 0.0)
    queries = [_Query(u0, times, row, signal, points) for u0, row, signal in zip_longest(starts, rows, signals)]
    trajectories = (one.answer(surrogate, tolerance)[len(lead_in) :] for one in queries)
    largest = LargestErrors(spec, t, points, level, has_rows=row_count is not None)
    errors = largest.watch(one.estimate(surrogate, level)[len(lead_in) :] for one in queries)
    shape = (*mu.shape[:-1], len(t), *(() if points is None else (nodes, len(spec.fields))))
    estimates = None if no_estimates else Series(shape, "float64", errors)
    given = np.stack([signal.at(t) for signal in signals]).reshape(*mu.shape[:-1], len(t), -1) if signals else None
    mesh = model_file.mesh if points is None else Geometry(points)
    predictions = Predictions(spec, mesh, t, mu, trajectories, given, estimates)
    WRITERS[out.suffix](out, predictions)
    if out.suffix == ".xdmf":
        remove_stale_series(out, row_count, sources)
    used = [signal.at(_with_rows(times, signal)) for signal in signals]
    for name, value, low, high in spec.outside_training(t, rows, np.concatenate(used) if used else None):
        log.warning("%s = %.10g is outside [%.10g, %.10g], which the model was trained on.", name, value, low, high)
    if unlike:
        log.warning("%s", unlike_message(unlike))
    if no_estimates:
        log.info("%s", no_estimates)
    numbered = ", numbered by row" if out.suffix == ".xdmf" and mu.ndim > 1 else ""
    log.info("Wrote u %s to %s%s.", predictions.shape, out, numbered)
    return largest.facts()


def _located(argument: str, decimal: Decimal | None, placer: SensorPlacer) -> np.ndarray:
    """Reads the points, and refuses one outside the domain before anything is written."""
    points = placer.locator.checked(asked_points(argument, decimal, placer.locator.dimensions), f"--at {argument}")
    placer.sensors(points, f"--at {argument}")
    return points


class _Query(NamedTuple):
    """One rollout. A signal's own rows join its times, and only the times that were asked for are returned."""

    u0: np.ndarray
    t: np.ndarray
    mu: np.ndarray
    signal: Signal | None
    at: np.ndarray | None

    def answer(self, surrogate: Surrogate, tolerance: float) -> np.ndarray:
        if self.signal is None:
            return surrogate.predict(self.u0, self.t, self.mu, at=self.at, tolerance=tolerance)
        times = _with_rows(self.t, self.signal)
        kept = times.searchsorted(self.t)
        return surrogate._answer(self.u0, times, self.mu, self.signal.at(times), tolerance, self.at, kept=kept)

    def estimate(self, surrogate: Surrogate, level: float) -> np.ndarray:
        times = _with_rows(self.t, self.signal) if self.signal else self.t
        inputs = self.signal.at(times) if self.signal else None
        errors = surrogate.estimate_error(self.u0, times, self.mu, inputs=inputs, at=self.at, level=level)
        return errors[times.searchsorted(self.t)]


def _with_rows(t: np.ndarray, signal: Signal) -> np.ndarray:
    return with_rows(t[None], [signal.t])[0][0]


def _stored_start(model: ModelFile, t: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """The initial state, and its time unless that is the first one asked for."""
    first = model.record.spec.first_time
    if model.initial_state is None:
        raise HpcLdmError("This model was trained on several initial states. Give one with --initial FILE.")
    if not len(t) or t[0] < first:
        raise HpcLdmError(f"--times must start at {first:.10g}, the time of the initial state, or later.")
    return model.initial_state.numpy()[None], [first] if t[0] > first else []

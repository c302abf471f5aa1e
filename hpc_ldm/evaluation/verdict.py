"""The verdict: what the metrics say, in plain sentences. The report opens with it, and the commands end with it."""

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

from hpc_ldm.config.schema import MOST_SEARCHED_MODES
from hpc_ldm.data.names import describe_run
from hpc_ldm.evaluation.wording import INTERVALS, PARTS, TOPICS, percent, rounded
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.model_file import ModelFile
from hpc_ldm.model.trust.estimator import MOST_SUGGESTIONS

_USELESS = 0.5
_HIDDEN = 3.0  # A field's own error is named if it is this many times the snapshots'.
_FADED = 0.05
_GROWTH = 5.0  # Beyond the data, an error that is this many times as large asks for simulations there.


def verdict(metrics: dict[str, Any], file: ModelFile, model: LatentDynamicsModel) -> dict[str, str]:
    sentences = {
        "accuracy": _accuracy(metrics, file),
        "baselines": _baselines(metrics),
        "speed": _speed(metrics["query_seconds"]),
        "worst": _worst(metrics["worst"], [parameter.name for parameter in file.record.spec.parameters]),
        "next": _next(metrics, file, model),
    }
    return {topic: " ".join(sentences[topic]) for topic in TOPICS}


def _duration(seconds: float) -> str:
    return f"{rounded(1e3 * seconds)} ms" if seconds < 1 else f"{rounded(seconds)} s"


def _accuracy(metrics: dict[str, Any], file: ModelFile) -> Iterator[str]:
    studies = metrics["accuracy"]
    for split, study in studies.items():
        errors = study["error"]
        runs = _runs(split, study, bool(file.record.spec.parameters))
        if study["diverged"]:
            yield f"The model diverges on {study['diverged']} of {runs}."
        elif not errors:
            yield f"The solution is zero in {runs}, so it has no relative error."
        else:
            spans = [f"{percent(error)} {_span(name, study['times'][name])}" for name, error in errors.items()]
            useless = ", which is of no use" if min(errors.values()) > _USELESS else ""
            yield f"On {runs}, the mean error is {' and '.join(spans)}{useless}."
            yield from _hidden_field(metrics, split)
    if "val" in studies:
        yield "The dataset has no test runs, and `val` helps to choose a model, which flatters these figures."
    if "train" in studies:
        yield "The dataset has no runs but those for training, so nothing shows the error on other runs."
    if not any("later" in study["times"] for study in studies.values()):
        yield "The data ends with the trained times, so the error after them is unknown."


def _runs(split: str, study: dict[str, Any], has_parameters: bool) -> str:
    count = study["trajectories"]
    runs = f"the {count} runs" if count > 1 else "the one run"
    if split == "train":
        return f"{runs} of `train`"
    if study["trained_on"]:
        return f"{runs} of `{split}` ({study['trained_on']} at the parameters of a training run)"
    if study["outside"] == count:
        return f"{runs} outside the trained parameters (`{split}`)"
    outside = f", {study['outside']} outside the trained range" if study["outside"] else ""
    return f"{runs} {'at unseen parameters' if has_parameters else 'held out'} (`{split}`{outside})"


def _span(name: str, times: Sequence[float]) -> str:
    if name == "trained":
        return f"at the trained times (t up to {times[1]:.6g})"
    return f"at later times (t from {times[0]:.6g} to {times[1]:.6g})"


def _hidden_field(metrics: dict[str, Any], split: str) -> Iterator[str]:
    """An offset or a much larger field makes a snapshot's relative error look small."""
    errors = {name: row["all"] for name, row in metrics["fields"].get(split, {}).items() if row.get("all")}
    if errors and max(errors.values()) > _HIDDEN * (metrics["long_term"][split]["all"] or math.inf):
        field = max(errors, key=errors.__getitem__)
        yield (
            f"Relative to its own variation, the field {field} is off by {percent(errors[field])} there"
            + (", which is of no use." if errors[field] > _USELESS else ".")
        )


def _baselines(metrics: dict[str, Any]) -> Iterator[str]:
    """Compares with the best on the first split that is studied, and names every other place where one wins."""
    baselines = metrics["baselines"]
    split = next(iter(metrics["accuracy"]))
    errors = metrics["breakdown"].get(split, {})
    later = "extrapolation" if "extrapolation" in errors.get("surrogate", {}) else "validation"
    compared = []
    for interval in (later,) if split == "train" else ("train", later):
        answering = {name: errors[name][interval] for name in baselines if interval in errors.get(name, {})}
        if answering:
            best = min(answering, key=lambda name: _or_infinite(answering[name]))
            compared.append((split, interval))
            ours = baselines[best]["surrogate"][split][interval]
            yield _comparison(f"`{split}`{_when(metrics, interval)}", PARTS[best], answering[best], ours)
    for name, baseline in baselines.items():
        if wins := [win for win in baseline["wins"] if (win["split"], win["interval"]) not in compared]:
            places = "; ".join(
                f"on `{win['split']}`{_when(metrics, win['interval'])}, "
                f"with {percent(win['error'])} against {percent(win['surrogate'])}"
                for win in wins
            )
            yield f"The baseline of {PARTS[name]} wins {places}."
    if not compared:
        yield (
            "No classical baseline answers here. They need `train` runs, and for later times evenly spaced snapshots."
        )


def _when(metrics: dict[str, Any], interval: str) -> str:
    first, second = metrics["intervals"].values()
    if first is None:
        return ""
    spans = (f" up to t = {first:.6g}", f" from t = {first:.6g} to {second:.6g}", f" after t = {second:.6g}")
    return dict(zip(INTERVALS, spans, strict=False))[interval]


def _or_infinite(error: float | None) -> float:
    return math.inf if error is None else error


def _comparison(where: str, name: str, error: float | None, ours: float | None) -> str:
    if _or_infinite(error) < _or_infinite(ours):
        errors = f"{percent(error)} on {where}, and the model {percent(ours)} on the same snapshots"
        return f"A baseline wins: {name} has {errors}."
    if error is None or error > 100:
        return f"On {where}, the classical baselines diverge."
    ratio = f"{rounded(error / ours)} times the model's error" if ours else "and the model has no error"
    return f"On {where}, the best classical baseline is {name}, with {percent(error)}: {ratio}."


def _speed(seconds: dict[str, float]) -> Iterator[str]:
    query = seconds["every_snapshot"]
    start = f"A whole run takes {_duration(query)} on one thread"
    if solver := seconds.get("solver") or seconds.get("recorded_solver"):
        source = "takes {} here" if "solver" in seconds else "took {} when the dataset was made"
        yield f"{start}, and the solver {source.format(_duration(solver))}."
        yield f"So the model is {f'{rounded(solver / query)} times as fast' if solver > query else 'no faster'}."
    else:
        yield f"{start}. The dataset does not say how long its solver took."
        yield f"For each minute of a simulation, the model is {rounded(60 / query)} times as fast."


def _worst(worst: dict[str, Any] | None, names: Sequence[str]) -> Iterator[str]:
    if worst is None:
        yield "No snapshot has a relative error."
        return
    run = describe_run(f"run {worst['number']} of `{worst['split']}`", names, worst["mu"])
    if worst["error"] is None:
        yield f"The prediction for {run} is not finite from t = {worst['t']:.6g} on."
        return
    yield f"The largest error is {percent(worst['error'])}, at t = {worst['t']:.6g} in {run}."
    place = ", ".join(f"{axis} = {value:.6g}" for axis, value in worst["place"].items())
    if worst["difference"]:
        yield f"There {worst['field']} is off by up to {worst['difference']:.2g}, at {place}."
    if worst["size"] < _FADED:
        yield f"The solution then has only {percent(worst['size'])} of its largest size, which inflates that error."


def _next(metrics: dict[str, Any], file: ModelFile, model: LatentDynamicsModel) -> Iterator[str]:
    diagnosis = metrics["diagnosis"]
    limit = diagnosis["limit"]
    if limit is None:
        yield "Evaluate the model on the dataset that it was trained on, whose `train` and `val` show what limits it."
        return
    beyond = list(_beyond_the_data(metrics["accuracy"]))
    if beyond and "val" not in diagnosis:  # A lone run is only there to be continued.
        yield from beyond
        return
    train = diagnosis["train"]
    val = diagnosis.get("val", train)
    if limit == "rounding":
        yield "At the trained times the error is near the rounding of floats, so nothing will lower it much."
    elif limit == "noise":
        yield f"The error is about that of the data's noise, {percent(val['noise'])}, which no model can lower."
    elif limit == "simulations":
        yield (
            f"Add simulations: the error on `val` is {percent(val['surrogate'])}, but only "
            f"{percent(train['surrogate'])} on the training runs."
        )
        if file.record.spec.parameters and file.calibration and file.calibration.record.scale:
            count = min(MOST_SUGGESTIONS, max(2, len(file.calibration.parameters) // 2))
            yield f"{_command('suggest', metrics['model'], '--count', count, '--out', 'next.csv')} names them."
    elif limit == "latent":
        yield from _larger_latent_state(metrics, file, model)
    else:
        yield f"Train longer: even the training runs have an error of {percent(train['surrogate'])}."
        yield f"Try {_longer_training(metrics, file)}."
    yield from beyond


def _larger_latent_state(metrics: dict[str, Any], file: ModelFile, model: LatentDynamicsModel) -> Iterator[str]:
    train = metrics["diagnosis"]["train"]
    yield (
        f"Take a larger latent state: its {math.prod(model.latent_shape)} number(s) already lose "
        f"{percent(train['autoencoder'])} of a training snapshot, and the whole error is {percent(train['surrogate'])}."
    )
    settings = file.record.spec.settings
    if settings.kind != "modal":
        changes = [f"model.latent_channels={2 * model.latent_shape[-1]}"]
    elif settings.modes and 2 * settings.modes <= MOST_SEARCHED_MODES:
        changes = ["model.kind=modal", f"model.modes={2 * settings.modes}"]
    else:
        changes = ["model.kind=conv"]
    yield f"Train into a new folder with `{' '.join(f'--set {change}' for change in changes)}`."


def _longer_training(metrics: dict[str, Any], file: ModelFile) -> str:
    """A modal model gains from a longer search, which `--from` would pass over."""
    record = file.record
    paths = ("--data", metrics["data"], "--out", "NEW", "--set")
    if record.spec.settings.kind == "modal":
        return _command("train", *paths, f"train.minutes={max(5, math.ceil(3 * record.history[-1].seconds / 60))}")
    steps = max(1000, 3 * (record.earlier_steps + record.history[-1].step))
    return _command("train", "--from", metrics["model"], *paths, f"train.steps={float(f'{steps:.2g}'):.0f}")


def _beyond_the_data(studies: dict[str, Any]) -> Iterator[str]:
    errors = [
        {name: _or_infinite(error) for name, error in study["error"].items()} | {"outside": study["outside"]}
        for study in studies.values()
        if "trained" in study["error"]
    ]
    if any(one.get("later", 0) > _GROWTH * one["trained"] for one in errors):
        yield "The error grows after the trained times, so train on longer simulations if you need those."
    inside = min((one["trained"] for one in errors if not one["outside"]), default=math.inf)
    if any(one["trained"] > _GROWTH * inside for one in errors if one["outside"]):
        yield "The error is much larger outside the trained parameters, so add simulations there if you need those."


def _command(*words: object) -> str:
    return f"`{shlex.join(['hpc-ldm', *map(str, words)])}`"

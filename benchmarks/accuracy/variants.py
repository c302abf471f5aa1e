"""What a change of the recipe does to a short run."""

from benchmarks.accuracy.short_runs import ERRORS, Lab, Run
from benchmarks.page import table
from hpc_ldm.data.splits import intervals
from hpc_ldm.evaluation.continuity import time_continuity
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.surrogate import restore

_SHARED = {
    "Adam in place of SOAP": ["train.optimizer=adam"],
    "squared loss": ["train.loss=squared"],
    "no latent consistency": ["train.consistency=0.0"],
    "no cell averages": ["model.cell_averages=false"],
    "no anchor": ["train.anchor=0.0"],
    "no share at the initial state": ["train.initial_share=0.0"],
    "no augmentation": ["train.augmentation=0.0"],
    "fields mapped to [-1, 1]": ["model.field_scaling=range"],
}
ABLATIONS = {
    "burgers": {
        **_SHARED,
        "not told that it is autonomous": ["model.time_input=sinusoidal"],
        "copies stretched by 1.1, not 2": ["train.stretch=1.1"],
        "a network for the modulation": ["model.embedding=64"],
        "no mirror": ["model.boundary=zero"],
        "square root in place of `rate`": ["model.parameter_scales=[sqrt]"],
    },
    "adr": {
        **_SHARED,
        "not told the period": ["model.time_input=sinusoidal"],
        "not told the source's position": ["model.parameter_scales=[sqrt,linear,linear]"],
        "no interpolation in time": ["train.interpolation=0"],
        "an affine modulation": ["model.embedding=0"],
        "no substeps": ["train.substeps=1"],
    },
}
_PAPERS_INPUTS = ("model.time_input=sinusoidal", "model.parameter_input=sinusoidal", "model.embedding=64")


def _rows(runs: dict[str, Run]) -> list[list[str]]:
    return [[name, f"{run.seconds():.0f}", *(f"{error:.1e}" for error in run.errors())] for name, run in runs.items()]


def recipes(lab: Lab) -> str:
    tables = []
    for problem, title in (("burgers", "Burgers"), ("adr", "ADR")):
        runs = {"**ours**, seed 0": lab.ours(problem)}
        runs |= {f"seed {seed}": lab.ours(problem, f"train.seed={seed}") for seed in (1, 2)}
        runs["**the paper's recipe**"] = lab.papers(problem)
        runs |= {name: lab.ours(problem, *changes) for name, changes in ABLATIONS[problem].items()}
        tables.append(table([title, "seconds", *ERRORS], _rows(runs)))
    return "\n\n".join(tables)


def encoding(lab: Lab) -> str:
    runs = {
        f"{size} / {channels}": lab.ours(
            "burgers", *_PAPERS_INPUTS, f"model.encoding_size={size}", f"model.channels={channels}"
        )
        for size, channels in ((4, 8), (8, 16), (16, 32))
    }
    return table(["encoding size / channels", "seconds", *ERRORS], _rows(runs))


def schemes(lab: Lab) -> str:
    runs = {"Ralston 2": lab.ours("burgers"), "Ralston 4": lab.ours("burgers", "model.scheme=ralston4")}
    columns = {}
    for split in ("interp", "extrap"):
        for name, run in runs.items():
            model = read_model(run.folder)
            numbers = run.store.manifest.splits[split]
            one = run.store.read(numbers[len(numbers) // 2])
            trained = len(intervals(run.store.manifest, one.t)["train"])
            study = time_continuity(NumpyModel(restore(model, "cpu", "auto")), one, model.record.train, trained)
            columns[f"{name}, nu = {one.mu[0]:.4g}"] = study["steps"]

    def cell(row: dict[str, float | None]) -> str:
        error = row["largest_at_training_times"]
        integrator = row["integrator"]
        return "not finite" if None in (error, integrator) else f"{error:.1e} ({integrator:.0e})"

    rows = ([f"{cells[0]['step']:g}", *map(cell, cells)] for cells in zip(*columns.values(), strict=True))
    return table(["step", *columns], rows)

"""The `hpc-ldm` command."""

import io
import logging
import os
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from hpc_ldm.cli.arguments import (
    Backend,
    ConfigName,
    Data,
    Decimal,
    Device,
    Failed,
    KeepShards,
    Library,
    Model,
    Orientation,
    Overrides,
    Words,
    check_model,
    with_negative_lists,
)
from hpc_ldm.cli.imports import importing_torch
from hpc_ldm.cli.printing import print_facts, print_metrics, print_table, start_logging
from hpc_ldm.errors import HpcLdmError, SharedError
from hpc_ldm.fom.launcher import launched_rank, leave_inherited_step
from hpc_ldm.machine import within_memory

log = logging.getLogger(__name__)

app = App(
    name="hpc-ldm",
    help="Fast surrogates of parameterised, time-dependent PDEs. To begin: hpc-ldm run burgers-quick --out runs/demo",
    version=lambda: version("hpc-ldm"),
    default_parameter=Parameter(negative=()),
    help_format="plaintext",
)


@app.command(sort_key=0)
def run(
    config: ConfigName,
    /,
    *,
    out: Path | None = None,
    overrides: Overrides = (),
    solver: Library = None,
    failed: Failed = None,
    keep_shards: KeepShards = False,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Generate, train and evaluate, on all cores. What is done already is skipped.

    Args:
        out: The run's folder, with the dataset in data/ and the report in report/. runs/CONFIG by default.
    """
    from hpc_ldm.config.loading import load_config

    settings = load_config(config, overrides)
    with importing_torch():
        from hpc_ldm.pipeline import run_all

    out = out or Path("runs", Path(config).stem)
    print_metrics(run_all(settings, out, solver, device, backend, skips_failed=bool(failed), keeps_shards=keep_shards))


@app.command(sort_key=1)
def generate(
    config: ConfigName,
    /,
    *,
    out: Path,
    overrides: Overrides = (),
    solver: Library = None,
    workers: int = 1,
    ranks_per_solve: int = 1,
    failed: Failed = None,
    keep_shards: KeepShards = False,
    params: str | None = None,
    append: bool = False,
    decimal: Decimal = None,
) -> None:
    """Solve the full-order model for every parameter, or resume. Runs under mpiexec or srun.

    Args:
        out: The dataset's folder.
        workers: Local processes to solve on, without MPI.
        ranks_per_solve: MPI ranks that share one solve, through PETSc or a function's comm. Their groups take
            different parameters.
        params: FILE[:KEY] with a row of parameters for each simulation to append, such as suggest writes.
        append: Add the simulations of --params to the finished dataset in --out, all or none.
    """
    from hpc_ldm.config.loading import load_config
    from hpc_ldm.fom import generate as solving

    if append != (params is not None):
        raise HpcLdmError(
            "--params and --append go together, and add to a finished dataset. [sampling] lays out a new one."
        )
    added = None
    if params is not None:
        from hpc_ldm.importing.parameter_tables import read_parameters

        added = partial(read_parameters, params, decimal, whose="the problem takes")
    settings = load_config(config, overrides)
    solving.generate_dataset(
        settings,
        out,
        solver,
        workers,
        ranks_per_solve,
        skips_failed=bool(failed),
        keeps_shards=keep_shards,
        added=added,
    )


@app.command(name="import", sort_key=1)
def import_(
    *,
    snapshots: Words,
    out: Path,
    axes: str | None = None,
    size: Words = (),
    params: str | None = None,
    inputs: Words = (),
    times: Words = (),
    coords: Words = (),
    cells: str | None = None,
    append: bool = False,
    val: float | None = None,
    test: float | None = None,
    seed: int = 0,
    decimal: Decimal = None,
    params_in: Orientation = None,
    times_in: Orientation = None,
    inputs_in: Orientation = None,
    failed: Literal["trim", "skip"] | None = None,
) -> None:
    """Make a dataset of your own simulations, and print what was understood.

    Args:
        snapshots: [NAME=]FILE[:KEY], or a quoted pattern. Names are fields, and a name's files steps or trajectories.
        out: The dataset's folder.
        axes: The array's axes as in einops, from trajectory, time, node, x, y, z and field: "(field x) time".
            Without time, each array is one step.
        size: AXIS=N, for an axis in brackets. trajectory=N also says how many runs the files make.
        params: FILE[:KEY] with the parameters of each trajectory.
        inputs: [NAME=]FILE[:KEY] with the signals that drive the runs: an array (trajectory, time, input), or a
            table (time, input) for each. A column named t or time gives a table times of its own.
        times: FILE[:KEY] for all trajectories, or one for each.
        coords: FILE[:KEY] with the nodes of a mesh, or one for each side of a grid. A mesh's own file makes it the
            reference mesh of runs whose nodes lie elsewhere.
        cells: FILE[:KEY] with the corners of a mesh's cells, for pictures.
        append: Add these runs to the dataset in --out, all or none. No earlier run changes its split.
        val: The share of the trajectories, or of a lone one's times, that chooses the checkpoint. By default 0.1, and
            with --append the share that val has, rounded down.
        test: The share that only evaluate sees. By default 0.2, and with --append 0.
        seed: Seeds the splits.
        params_in: Where the trajectories are in a square table of parameters.
        times_in: The same for times.
        inputs_in: The same for a table of one input.
        failed: Keep the good start of a run that ends in NaN, or leave the run out. By default it is refused.
    """
    from hpc_ldm.cli.info import facts_of_append, facts_of_import
    from hpc_ldm.data.splits import HoldOut
    from hpc_ldm.importing.import_files import Flags, append_files, import_files

    flags = Flags(snapshots, axes, size, params, times, coords, cells, decimal, params_in, times_in, inputs, inputs_in)
    if append:
        print_facts(facts_of_append(*append_files(flags, out, val, test or 0.0, seed, failed), out))
    else:
        hold_out = HoldOut(0.1 if val is None else val, 0.2 if test is None else test, seed)
        print_facts(facts_of_import(*import_files(flags, out, hold_out, failed), out))


@app.command(sort_key=2)
def train(
    config: ConfigName | None = None,
    /,
    *,
    data: Data,
    out: Path,
    start_from: Annotated[str | None, Parameter(name="--from", validator=check_model)] = None,
    overrides: Overrides = (),
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Train, or resume. Runs under torchrun -m hpc_ldm, srun or mpiexec.

    Args:
        out: The run's folder. The result is model.safetensors in it.
        start_from: A run folder, a model file or a shipped model to go on from, with its settings. With
            train.steps=0 it only gets error estimates.
    """
    from hpc_ldm.config.loading import load_config

    settings = load_config(config, overrides)
    with importing_torch():
        from hpc_ldm.training import train as training
        from hpc_ldm.training.launch import launched_ranks

    with launched_ranks(device, str(out.absolute())) as own_device:
        training.train(data, out, settings, device=own_device, backend=backend, start_from=start_from)


@app.command(sort_key=3)
def evaluate(
    model: Model,
    /,
    *,
    data: Data,
    out: Path,
    everything: Annotated[bool, Parameter(name="--all")] = False,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Measure a model's errors, write the report to index.html and metrics.json, and print its verdict.

    Args:
        out: The report's folder.
        everything: Take every trajectory, in place of a seeded 100 of each split.
    """
    with importing_torch():
        from hpc_ldm.evaluation import evaluate as evaluation

    print_metrics(evaluation.evaluate(model, data, out, all_trajectories=everything, device=device, backend=backend))


@app.command(sort_key=4)
def predict(
    model: Model,
    /,
    *,
    times: Words,
    out: Path,
    mu: Words = (),
    params: str | None = None,
    inputs: Words = (),
    initial: str | None = None,
    at: str | None = None,
    tolerance: float | None = None,
    level: float | None = None,
    decimal: Decimal = None,
    device: Device = "cpu",
    backend: Backend = "auto",
) -> None:
    """Query a surrogate, and write t, mu, u and estimated_error. Warns of whatever it was not trained on.

    Args:
        times: Increasing times, FIRST:LAST:COUNT, or FILE[:KEY] with a vector of times or a series that has its own.
        out: An .npz, .h5 or .hdf5 file, or .xdmf for ParaView. Only an earlier prediction is replaced.
        mu: One value for each parameter.
        params: FILE[:KEY] with a row of parameters for each query, in place of --mu. A header may give the
            columns in any order.
        inputs: [NAME=]FILE[:KEY] with the signals: a row for each of --times, or any rows with a column named t or
            time. For --params, they may differ by query as import's do by trajectory.
        initial: FILE[:KEY] with the state at the first time, or one for each row: an array (*space, field), or any
            file that import reads without flags. By default the training data's, at its own time.
        at: FILE[:KEY] with a row of coordinates for each point to answer at, in place of the whole field.
        tolerance: The relative error that the query may add to the model's own, to be faster. 0 takes fixed steps and
            decodes every time. By default the model's, which info shows.
        level: The share of cases in which the true error should stay below the estimate. By default 0.9.
    """
    from hpc_ldm.cli.numbers import names_file, parse_numbers, parse_times
    from hpc_ldm.predicting.request import PredictRequest

    files = list(filter(names_file, times))
    request = PredictRequest(
        parse_times(times, decimal), parse_numbers("--mu", mu), params, decimal, initial, out, files, inputs, at
    )
    with importing_torch():
        from hpc_ldm.predicting.predict import predict_to_file

    if largest := predict_to_file(model, request, device, backend, tolerance, level):
        print_facts(largest)


@app.command(sort_key=4)
def suggest(
    model: Model,
    /,
    *,
    count: int,
    out: Path,
    low: Words = (),
    high: Words = (),
) -> None:
    """Name the parameters whose simulation would help most, spread apart, and write them as a table.

    Args:
        count: How many simulations to name.
        out: A .csv file, which generate --params and import --params read. Only an earlier suggestion is replaced.
        low: The lowest value of each parameter. By default the trained range's.
        high: The highest.
    """
    from hpc_ldm.cli.numbers import parse_numbers

    ends = (parse_numbers("--low", low), parse_numbers("--high", high))
    with importing_torch():
        from hpc_ldm.suggesting.suggest import suggest_to_file

    print_table(suggest_to_file(model, count, out, *ends))


@app.command(sort_key=4)
def export(model: Model, /, *, out: Path) -> None:
    """Write the whole surrogate as one ONNX file, which runs without Python. It is checked against predict first.

    Args:
        out: An .onnx file. Only an earlier export is replaced.
    """
    from hpc_ldm.exporting.target import prepare_export

    prepare_export(out)
    with importing_torch():
        from hpc_ldm.exporting import export as exporting

    exporting.export(model, out)


@app.command(sort_key=5)
def tune(sweep: str, /, *, data: Data, out: Path, overrides: Overrides = (), address: str | None = None) -> None:
    """Search hyperparameters with Ray Tune, or resume. Prints the ranked trials.

    Args:
        sweep: A TOML file like those in tuning/.
        out: The sweep's folder. The result is best.toml in it, which train takes.
        address: HOST:PORT of a Ray cluster that shares these folders. By default a private Ray runs here.
    """
    from hpc_ldm.search import tune as search
    from hpc_ldm.search.sweep import load_sweep

    print_table(search.tune(load_sweep(sweep, overrides), data, out, address))


@app.command(sort_key=6)
def info(path: str, /, *, verify: bool = False) -> None:
    """Describe a dataset, a run, a model file or a shipped model.

    Args:
        path: Its folder, file or name.
        verify: Also read a dataset whole, and compare its checksums.
    """
    from hpc_ldm.cli.info import facts_about

    print_facts(facts_about(path, verify))


@app.command(sort_key=7)
def doctor() -> None:
    """Check the installation: the kernels against the reference, and the solvers against each other."""
    from hpc_ldm.doctor import examine

    findings = examine()
    print_facts([(finding.subject, f"{finding.status}: {finding.detail}") for finding in findings])
    if any(finding.status == "FAILED" for finding in findings):
        raise SystemExit(1)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may be in any script, and a locale in ASCII.
    leave_inherited_step()
    leads = os.environ.get("RANK", str(launched_rank())) == "0"
    start_logging(leads)
    try:
        command, arguments, _ = app.parse_args(
            with_negative_lists(sys.argv[1:]), print_error=False, exit_on_error=False
        )
        with within_memory("The work", "Give the command less data, or more memory."):
            command(*arguments.args, **arguments.kwargs)
    except (CycloptsError, HpcLdmError, OSError) as error:
        if leads or not isinstance(error, SharedError):
            log.error("%s", error)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        log.error("Interrupted. The same command resumes.")
        raise SystemExit(130) from None

"""The `hpc-ldm` command."""

import logging
import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from hpc_ldm.cli.printing import print_facts, print_metrics, start_logging
from hpc_ldm.errors import HpcLdmError

log = logging.getLogger(__name__)

app = App(
    name="hpc-ldm",
    help="Fast surrogates of parameterised, time-dependent PDEs. To begin: hpc-ldm run burgers-quick --out runs/demo",
    version=lambda: version("hpc-ldm"),
    default_parameter=Parameter(negative=()),
    help_format="plaintext",
)

ConfigName = Annotated[str, Parameter(help="A TOML file, or a preset: burgers or adr, plain or with -quick or -paper.")]
Model = Annotated[str, Parameter(help="A run folder or a model file.")]
Data = Annotated[Path, Parameter(help="The dataset's folder.")]
Overrides = Annotated[
    tuple[str, ...], Parameter(name="--set", help="section.key=value overrides a setting.", show_default=False)
]
Library = Annotated[Literal["petsc", "scipy"] | None, Parameter(help="PETSc by default, where it is installed.")]
Device = Annotated[str, Parameter(help="auto, cpu, cuda or cuda:N.")]
Backend = Annotated[Literal["auto", "reference", "cpu", "triton"], Parameter(help="The kernels. Only auto falls back.")]
Numbers = Annotated[tuple[str, ...], Parameter(consume_multiple=True, show_default=False)]


@app.command(sort_key=0)
def run(
    config: ConfigName,
    /,
    *,
    out: Path | None = None,
    overrides: Overrides = (),
    solver: Library = None,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Generate, train and evaluate, on all cores. What is done already is skipped.

    Args:
        out: The run's folder, with the dataset in data/ and the report in report/. runs/CONFIG by default.
    """
    from hpc_ldm.config.loading import load_config

    settings = load_config(config, overrides)
    from hpc_ldm.pipeline import run_all

    print_metrics(run_all(settings, out or Path("runs", Path(config).stem), solver, device, backend))


@app.command(sort_key=1)
def generate(
    config: ConfigName, /, *, out: Path, overrides: Overrides = (), solver: Library = None, workers: int = 1
) -> None:
    """Solve the full-order model for every parameter, or resume. Runs under mpiexec or srun.

    Args:
        out: The dataset's folder.
        workers: Local processes to solve on, without MPI.
    """
    from hpc_ldm.config.loading import load_config
    from hpc_ldm.fom import sweep

    sweep.generate(load_config(config, overrides), out, solver, workers)


@app.command(sort_key=2)
def train(
    config: ConfigName | None = None,
    /,
    *,
    data: Data,
    out: Path,
    overrides: Overrides = (),
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Train, or resume. Runs under torchrun -m hpc_ldm.

    Args:
        out: The run's folder. The result is model.safetensors in it.
    """
    from hpc_ldm.config.loading import load_config

    settings = load_config(config, overrides)
    from hpc_ldm.training import run as training

    training.train(data, out, settings, device=device, backend=backend)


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
    """Print the paper's two error tables, and write them and its studies to metrics.json and index.html.

    Args:
        out: The report's folder.
        everything: Take every trajectory, in place of a seeded 100 of each split.
    """
    from hpc_ldm.evaluation import run as evaluation

    print_metrics(evaluation.evaluate(model, data, out, all_trajectories=everything, device=device, backend=backend))


@app.command(sort_key=4)
def predict(
    model: Model,
    /,
    *,
    times: Numbers,
    out: Path,
    mu: Numbers = (),
    initial: Path | None = None,
    device: Device = "cpu",
    backend: Backend = "auto",
) -> None:
    """Query a surrogate, and write t, mu and u.

    Args:
        times: Increasing times, or FIRST:LAST:COUNT.
        out: An .npz file.
        mu: One value for each parameter.
        initial: An .npy file of the state (*space, field) at the first time. By default, the training data's.
    """
    from hpc_ldm.cli.numbers import parse_numbers
    from hpc_ldm.model.prediction_file import predict_to_file

    t, values = parse_numbers("--times", times), parse_numbers("--mu", mu)
    predict_to_file(model, t, values, initial, out, device, backend)


@app.command(sort_key=5)
def info(path: Path, /, *, verify: bool = False) -> None:
    """Describe a dataset, a run or a model file.

    Args:
        verify: Also read a dataset whole, and compare its checksums.
    """
    from hpc_ldm.cli.info import facts_about

    print_facts(facts_about(path, verify))


@app.command(sort_key=6)
def doctor() -> None:
    """Check the installation: the kernels against the reference, and the solvers against each other."""
    from hpc_ldm.doctor import examine

    findings = examine()
    print_facts([(finding.subject, f"{finding.status}: {finding.detail}") for finding in findings])
    if any(finding.status == "FAILED" for finding in findings):
        raise SystemExit(1)


def main() -> None:
    ranks = ("RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
    start_logging(leads=next((os.environ[name] for name in ranks if name in os.environ), "0") == "0")
    try:
        command, arguments, _ = app.parse_args(sys.argv[1:], print_error=False, exit_on_error=False)
        command(*arguments.args, **arguments.kwargs)
    except (CycloptsError, HpcLdmError, OSError) as error:
        log.error("%s", error)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        log.error("Interrupted. The same command resumes.")
        raise SystemExit(130) from None

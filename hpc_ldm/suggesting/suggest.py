"""The command: from a model to a table of parameters."""

import logging
from pathlib import Path

import numpy as np

from hpc_ldm.errors import HpcLdmError
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.surrogate import surrogate_of
from hpc_ldm.model.trust.estimator import MOST_SUGGESTIONS, why_no_estimates
from hpc_ldm.suggesting.candidates import asked_box, candidates
from hpc_ldm.suggesting.choice import choose
from hpc_ldm.suggesting.table import prepare_table, write_table

log = logging.getLogger(__name__)


def suggest_to_file(model: str, count: int, out: Path, low: np.ndarray, high: np.ndarray) -> list[list[str]]:
    """Returns the table as text, with each row's estimated error. An empty `low` or `high` is the trained one."""
    if not 1 <= count <= MOST_SUGGESTIONS:
        raise HpcLdmError(f"--count is {count}. Ask for 1 to {MOST_SUGGESTIONS} simulations at a time.")
    file = read_model(model)
    parameters = file.record.spec.parameters
    names = [parameter.name for parameter in parameters]
    if not names:
        raise HpcLdmError(f"{model} has no parameters to choose. Compare `estimate_error` of some initial states.")
    if reason := why_no_estimates(model, file):
        raise HpcLdmError(reason)
    box = asked_box(parameters, low, high)
    prepare_table(out, names)
    surrogate = surrogate_of(file, model, "cpu", "auto", warns=False, is_strict=False)
    choice = choose(surrogate, file, candidates(box, count), count)
    if len(choice.mu) < count:
        raise HpcLdmError(
            f"The ranges leave {len(choice.mu)} new simulation(s), and --count is {count}. Widen them with --low and "
            "--high."
        )
    write_table(out, names, choice.mu)
    log.info("Wrote %d row(s) to %s.", count, out)
    rows = ([*(f"{value:.10g}" for value in mu), f"{error:.2e}"] for mu, error in zip(*choice, strict=True))
    return [[*names, "mean estimated error"], *rows]

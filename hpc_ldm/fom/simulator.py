"""What `generate` runs: a PDE through our solvers, or a user's function."""

from hpc_ldm.config.schema import BUILT_IN, ProblemSettings
from hpc_ldm.errors import HpcLdmError
from hpc_ldm.fom.black_box import BlackBox
from hpc_ldm.fom.pde import Pde
from hpc_ldm.fom.problems import PROBLEMS, Problem
from hpc_ldm.fom.user_code import load_own


def simulator_of(settings: ProblemSettings, parameters: int) -> Pde | BlackBox:
    found = PROBLEMS[settings.name] if settings.name in BUILT_IN else load_own(settings.name)
    if not isinstance(found, type):
        return BlackBox(found, settings.name, parameters)
    if not issubclass(found, Problem):
        raise HpcLdmError(f"{settings.name} is a class, so it must derive from hpc_ldm.Problem.")
    return Pde(found, settings)

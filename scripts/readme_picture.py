"""Draws docs/burgers.png: the shipped Burgers model beside the solver, beyond its trained viscosities and times."""

import numpy as np

import hpc_ldm
from benchmarks.page import DOCS
from benchmarks.trust.subjects import preset_solver
from hpc_ldm.data.geometry import Geometry
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.report.canvas import style
from hpc_ldm.evaluation.report.examples import Example
from hpc_ldm.evaluation.report.solution_plots import line_figure

VISCOSITY = 0.75


def main() -> None:
    surrogate = hpc_ldm.load("burgers")
    info = surrogate.info
    model = NumpyModel(surrogate._model)
    (solved,) = preset_solver("burgers")(np.array([[VISCOSITY]]))
    one = Excerpt(t=solved.t[::2], mu=solved.mu, u=solved.u[::2], signal=None)
    example = Example("", "", one, model.predict(one), model.latent_path(one), frame=0)
    with style():
        figure = line_figure(example, Domain(Geometry(info.coords), info.space), list(info.fields), info.times[1:])
        figure.savefig(DOCS / "burgers.png", dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()

"""The report: one HTML file that holds its own pictures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.evaluation.report import error_plots, text_tables
from hpc_ldm.evaluation.report.canvas import data_url, style
from hpc_ldm.evaluation.report.solution_plots import input_figure, solution_figure
from hpc_ldm.model.storage.model_file import ModelFile
from hpc_ldm.model.trust.estimator import why_no_estimates


def render_page(
    metrics: dict[str, Any],
    model_file: ModelFile,
    numpy_model: NumpyModel,
    shown: Mapping[str, Excerpt],
    checksum: str,
) -> str:
    record = model_file.record
    parameters = record.spec.parameters
    names = [parameter.name for parameter in parameters]
    ends = [end for end in metrics["intervals"].values() if end is not None]
    with style():
        solutions = [
            data_url(solution_figure(numpy_model, model_file.mesh, split, one, ends)) for split, one in shown.items()
        ]
        figures = {
            "continuity": error_plots.continuity(metrics["time_continuity"], names),
            "stability": error_plots.stability(metrics["zero_stability"], names, ends),
            "training": error_plots.training_curves(record.history),
        }
        if metrics["estimates"]:
            figures["estimates"] = error_plots.estimates(metrics["estimates"])
        if parameters:
            figures["parameters"] = error_plots.parameter_space(metrics["trajectories"], parameters)
        if record.spec.inputs:
            figures["inputs"] = input_figure(record.spec.inputs, shown)
        pictures = {name: data_url(figure) for name, figure in figures.items()}
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(template)
    return page.render(
        metrics=metrics,
        checksum=checksum,
        record=record,
        no_estimates=why_no_estimates(metrics["model"], model_file),
        model=numpy_model.model,
        tables=text_tables,
        solutions=solutions,
        pictures=pictures,
    )

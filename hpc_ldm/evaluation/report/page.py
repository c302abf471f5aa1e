"""The report: one HTML file that holds its own pictures and script."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.report import error_plots, solution_plots, text_tables
from hpc_ldm.evaluation.report.canvas import data_url, style
from hpc_ldm.evaluation.report.examples import Example
from hpc_ldm.evaluation.report.sections import sections_of
from hpc_ldm.evaluation.report.viewer import first_section, viewer_data
from hpc_ldm.evaluation.wording import TOPICS
from hpc_ldm.model.latent_dynamics_model import LatentDynamicsModel
from hpc_ldm.model.storage.model_file import ModelFile
from hpc_ldm.model.trust.estimator import why_no_estimates

_HERE = Path(__file__).parent


def render_page(
    metrics: dict[str, Any],
    model_file: ModelFile,
    model: LatentDynamicsModel,
    domain: Domain,
    examples: Sequence[Example],
    checksum: str,
) -> str:
    record = model_file.record
    spec = record.spec
    fields = [field.name for field in spec.fields]
    ends = [end for end in metrics["intervals"].values() if end is not None]
    sections = sections_of(domain)
    first = sections[first_section(sections)] if sections else None
    with style():
        figures = {
            "course": solution_plots.course_figure(examples, domain, fields, ends),
            "continuity": error_plots.continuity(metrics["time_continuity"]),
            "stability": error_plots.stability(metrics["zero_stability"], ends),
            "training": error_plots.training_curves(record.history),
        }
        if first:
            figures["still"] = solution_plots.still_figure(examples[0], domain, first, fields[0])
        if metrics["estimates"]:
            figures["estimates"] = error_plots.estimates(metrics["estimates"])
        if spec.parameters:
            figures["parameters"] = error_plots.each_parameter(metrics["trajectories"], spec.parameters)
        if 1 < len(spec.parameters) <= error_plots.MOST_PAIRED:
            figures["pairs"] = error_plots.parameter_pairs(metrics["trajectories"], spec.parameters)
        if spec.inputs:
            figures["inputs"] = solution_plots.input_figure(spec.inputs, examples)
        pictures = {name: data_url(figure) for name, figure in figures.items()}
        lines = [data_url(solution_plots.line_figure(one, domain, fields, ends)) for one in examples if not sections]
    trained_times = [time for study in metrics["accuracy"].values() for time in study["times"].get("trained", ())]
    last_time = max([spec.last_time, *trained_times])
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return environment.from_string((_HERE / "page.html").read_text(encoding="utf-8")).render(
        metrics=metrics,
        checksum=checksum,
        record=record,
        no_estimates=why_no_estimates(metrics["model"], model_file),
        model=model,
        tables=text_tables,
        topics=TOPICS,
        examples=examples,
        lines=lines,
        pictures=pictures,
        section=first,
        is_coarsened=any(section.is_coarsened for section in sections),
        viewer=viewer_data(domain, sections, fields, examples, last_time) if sections else None,
        script=(_HERE / "viewer.js").read_text(encoding="utf-8"),
    )

"""The report's viewer in a real browser without a network: its pixels against the solution's formula."""

import html
import json
import re

import matplotlib as mpl
import numpy as np
import pytest
from sandbox import require_programs
from support import modal

import hpc_ldm

NAMES = ["</script><b>", 'salt & "pepper"']
T = np.linspace(0, 1, 6)
SIDES = np.array([1.5, 1.0, 1.0])
PLACES = [(0.1, 0.2), (0.85, 0.3), (0.3, 0.9), (0.5, 0.5)]
# It moves the controls as a user would, and leaves what it then sees in the page.
PROBE = """<script>
document.addEventListener("viewer-ready", () => {
  const element = (name) => document.getElementById(`viewer-${name}`);
  for (const [name, value] of Object.entries(%s)) {
    element(name)[name === "field" ? "selectedIndex" : "value"] = value;
    element(name).dispatchEvent(new Event("input"));
  }
  const colours = (canvas) => %s.map(([x, y]) => Array.from(canvas.getContext("2d").getImageData(
    116 + x * (canvas.width - 148), 48 + (1 - y) * (canvas.height - 216), 1, 1).data));
  document.title = JSON.stringify({
    solver: colours(element("solver")), model: colours(element("model")), difference: colours(element("difference")),
    moment: element("moment").textContent, place: element("place").textContent, field: element("field").value,
    first: document.body.innerText.split("\\n").filter(Boolean)[1], isStill: !element("still").hidden,
  });
});
</script>"""


def solution(x, t, rate):
    decay = np.exp(-rate * np.asarray(t))[..., None]
    shape = x @ np.array([1.0, -2, 0.7])[: x.shape[-1]]
    return np.stack([decay + 0 * shape, 1e5 + decay * shape + decay**2], -1)


def seen(sandbox, page, **controls):
    require_programs("chromium")
    page.write_text(page.read_text() + PROBE % (json.dumps(controls), json.dumps(PLACES)))
    options = [
        "--headless",
        "--no-sandbox",
        "--virtual-time-budget=60000",
        f"--user-data-dir={page.parent / 'profile'}",
    ]
    dom = sandbox.run("chromium", *options, "--dump-dom", page.as_uri())
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))


def shares(pixels, colours):
    """Reads colours back to their places on a colour bar."""
    table = mpl.colormaps[colours](np.arange(256), bytes=True).astype(int)
    return np.abs(np.array(pixels)[:, None] - table).sum(-1).argmin(1) / 255


@pytest.mark.parametrize("kind", ["plane", "cube", "mesh"])
def test_the_viewer_draws_the_time_the_field_and_the_slice_that_are_chosen(sandbox, tmp_path, kind):
    sides = (16, 11, 11) if kind == "cube" else (31, 21)
    nodes = np.indices(sides).reshape(len(sides), -1).T / (np.array(sides) - 1) * SIDES[: len(sides)]
    if kind == "mesh":
        nodes = nodes[np.linalg.norm(nodes - SIDES[:2] / 2, axis=1) > 0.25]
    space = (len(nodes),) if kind == "mesh" else sides

    def run(rate):
        return hpc_ldm.Trajectory(t=T, mu=[rate], u=solution(nodes, T, rate).reshape(len(T), *space, 2))

    splits = {"train": map(run, np.linspace(0.5, 2, 5)), "val": [run(0.7)], "test": [run(1.0)]}
    hpc_ldm.write_dataset(tmp_path / "data", splits, coords=nodes if kind == "mesh" else None, fields=NAMES)
    extent = {} if kind == "mesh" else {"extent": [[0, side] for side in SIDES[: len(sides)]]}
    model = hpc_ldm.train(tmp_path / "data", tmp_path, modal(modes=2, **extent))
    hpc_ldm.evaluate(model, tmp_path / "data", tmp_path)
    page = seen(sandbox, tmp_path / "index.html", field=1, time=2, section=6 if kind == "cube" else 0)
    assert (page["first"], page["isStill"], page["field"], page["moment"]) == ("Accuracy", False, NAMES[1], "t = 0.4")
    points = np.array(PLACES) * SIDES[:2]
    if kind == "cube":
        assert page["place"] == "y = 0.3"
        points = np.insert(points, 1, 0.3, 1)
    if kind == "mesh":
        assert page["solver"].pop()[3] == page["model"].pop()[3] == page["difference"].pop()[3] == 0  # the hole
        points = points[:-1]
    one = run(1.0)
    low = one.u[..., 1].min()
    span = np.ptp(one.u[..., 1])
    exact = solution(points, T[2], 1.0)[:, 1]
    predicted = model.predict(one.u[0], T, one.mu, at=points)[2, :, 1]
    reach = np.abs(model.predict(one.u[0], T, one.mu) - one.u)[..., 1].max()
    assert np.abs(predicted - exact).max() > 0.1 * reach > 1e-4 * span
    np.testing.assert_allclose(shares(page["solver"], "viridis"), (exact - low) / span, atol=0.02)
    np.testing.assert_allclose(shares(page["model"], "viridis"), (predicted - low) / span, atol=0.02)
    np.testing.assert_allclose(shares(page["difference"], "RdBu_r"), 0.5 + (predicted - exact) / reach / 2, atol=0.03)

"""Files that dolfinx, FEniCS and OpenFOAM wrote. scripts/solver_output makes them, and says what they hold."""

import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from hpc_ldm.data.dataset import DatasetStore
from hpc_ldm.evaluation.domain import Domain
from hpc_ldm.evaluation.report.sections import sections_of


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solvers")
    with tarfile.open(ROOT / "tests/solver_output.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def imported(cli, pattern, out):
    code, _, log = cli("import", "--snapshots", pattern, "--out", out)
    assert code == 0 and "warning" not in log, log
    return DatasetStore(out)


@pytest.mark.parametrize(
    ("pattern", "count", "fields"),
    [
        ("dolfinx*/together.pvd", 20, "p u v 0"),
        ("dolfinx*/apart.pvd", 20, "p u v 0"),
        ("dolfinx*/P2.pvd", 63, "p"),
        ("dolfinx*/DG0.pvd", 24, "p"),
        ("dolfinx*/DG1.pvd", 72, "p"),
        ("dolfinx*/all.xdmf", 20, "p u v 0"),
        ("fenics*/unnamed.pvd", 20, "p u v 0"),
        ("fenics*/unnamed.xdmf", 20, "p u v 0"),
        ("fenics*/[pu].pvd", 20, "p u v 0"),
        ("fenics*/checkpoint.xdmf", 20, "p u v"),
        ("fenics*/checkpoint_DG0.xdmf", 24, "p"),
    ],
)
def test_finite_elements_on_one_rank_and_on_two(cli, output, tmp_path, pattern, count, fields):
    store = imported(cli, output / pattern, tmp_path / "data")
    x, y = store.geometry().coords.T[:2]
    t = np.c_[[0, 0.1, 0.2]]
    exact = {"p": x + 10 * y + 100 * t, "u": x + t, "v": y - t, "0": 0 * t * x}
    assert len(x) == count and len(store.geometry().topology) == 24
    for one in map(store.read, range(2)):
        np.testing.assert_allclose(one.t, t[:, 0])
        np.testing.assert_allclose(one.u, np.stack([exact[name] for name in fields.split()], -1), atol=1e-5)
    (section,) = sections_of(Domain(store.geometry(), store.manifest.space))
    places = section.points[section.triangles].mean(1) if section.is_flat else section.points
    np.testing.assert_allclose(section.values(one.u[..., 0])[0], places @ [1, 10], atol=1e-5)


def foam_values(path):
    return np.array(re.search(r"(?s)internalField[^(]*\((.*?)\)", path.read_text())[1].split(), float)


@pytest.mark.parametrize("case", ["ascii", "ascii/case.foam", "binary", "decomposed", "ascii/VTK/*.series:cells/T"])
def test_openfoam(cli, output, tmp_path, case):
    store = imported(cli, f"{output}/openfoam/{case}{'' if ':' in case else ':T'}", tmp_path / "data")
    x, y, _ = store.geometry().coords.T
    one = store.read(0)
    u = [np.zeros(12), *(foam_values(Path(output, "openfoam/ascii", time, "T")) for time in ("0.1", "0.2"))]
    assert one.t.tolist() == [0, 0.1, 0.2] and store.geometry().topology.types.tolist() == [12] * 12
    np.testing.assert_allclose(one.u[:, np.lexsort((x, y.round(6))), 0], u, 1e-5)


def test_a_collated_case_is_to_be_reconstructed(cli, output, tmp_path):
    assert "reconstructPar" in cli("import", "--snapshots", output / "openfoam/collated", "--out", tmp_path / "data")[2]

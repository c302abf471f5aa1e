"""The Makefile's choice of torch and PETSc. The real pip installs empty wheels from indexes on the disk."""

import os
import re
import sys
import venv
import zipfile
from pathlib import Path

import pip
import pytest
from support import ROOT, launch

VERSION = re.search(r"(?m)^torch==(.*)", (ROOT / "constraints.txt").read_text())[1]


def publish(index, name, version, *needs):
    folder = index / name
    folder.mkdir(parents=True)
    stem = f"{name.replace('-', '_')}-{version}"
    path = folder / f"{stem}-py3-none-any.whl"
    facts = [f"Name: {name}", f"Version: {version}", *(f"Requires-Dist: {need}" for need in needs)]
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr(f"{stem}.dist-info/METADATA", "\n".join(["Metadata-Version: 2.1", *facts]))
        wheel.writestr(f"{stem}.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any")
        wheel.writestr(f"{stem}.dist-info/RECORD", "")
    (folder / "index.html").write_text(f'<!DOCTYPE html><a href="{path.name}">{path.name}</a>')


def make(folder, *words):
    """Runs make on an environment in the folder, with none of this machine's indexes or of an outer make's flags."""
    ours = {"PIP_CONFIG_FILE": os.devnull, "PIP_INDEX_URL": (folder / "pypi").as_uri(), "TORCH_INDEX": folder.as_uri()}
    variables = [f"{name}={value}" for name, value in (ours | {"PATH": os.environ["PATH"]}).items()]
    return launch("env", "-i", *variables, "make", "-C", ROOT, f"VENV={folder}/venv", *words)


@pytest.fixture
def site(tmp_path):
    """Makes an environment that has only pip and its first stamp, and returns its folder of libraries."""
    venv.create(tmp_path / "venv", symlinks=True)
    (libraries,) = tmp_path.glob("venv/lib/python*/site-packages")
    (libraries / "pip").symlink_to(Path(pip.__file__).parent)
    (tmp_path / "venv/.base").touch()
    return libraries


def test_gpu_replaces_the_build_with_its_libraries_and_a_missing_one_loses_nothing(tmp_path, site):
    publish(tmp_path / "pypi", "torch", VERSION, "nvidia-cudnn-cu13")
    publish(tmp_path / "pypi", "nvidia-cudnn-cu13", "9")
    publish(tmp_path / "cpu", "torch", f"{VERSION}+cpu")
    publish(tmp_path / "rocm7.2", "torch", f"{VERSION}+rocm7.2")

    def installed_after(gpu, code=0):
        result = make(tmp_path, f"GPU={gpu}", f"{tmp_path}/venv/.torch-{gpu}")
        assert result.returncode == code, result.stderr
        assert not code or f"GPU={gpu} names no build" in result.stderr or f"The {gpu} build" in result.stderr
        return sorted(path.stem for path in site.glob("*.dist-info"))

    assert installed_after("cpu") == [f"torch-{VERSION}+cpu"]
    assert installed_after("1") == ["nvidia_cudnn_cu13-9", f"torch-{VERSION}"]
    assert installed_after("cu999", 2) == installed_after("yes", 2) == ["nvidia_cudnn_cu13-9", f"torch-{VERSION}"]
    assert installed_after("rocm") == [f"torch-{VERSION}+rocm7.2"]
    assert [path.name for path in tmp_path.glob("venv/.torch-*")] == [".torch-rocm"]


@pytest.mark.parametrize(
    ("setting", "script"), [("GPU=1", "install-torch.sh"), ("PETSC_DIR=/opt/petsc", "install-petsc.sh")]
)
def test_a_finished_install_runs_again_only_for_a_new_choice(tmp_path, site, setting, script):
    assert make(tmp_path, "--touch", "install").returncode == 0
    assert "scripts/" not in make(tmp_path, "--dry-run", "install").stdout
    assert script in make(tmp_path, "--dry-run", "install", setting).stdout
    assert make(tmp_path, "--touch", "install", setting).returncode == 0
    assert all("scripts/" not in make(tmp_path, "--dry-run", "install", *more).stdout for more in ([setting], []))


@pytest.mark.parametrize(
    ("defined", "minor", "message"),
    [
        (None, 26, "has no include/petscconf.h"),
        ("USE_REAL_DOUBLE USE_COMPLEX", 26, "complex numbers"),
        ("USE_REAL_SINGLE", 26, "double precision"),
        ("USE_REAL_DOUBLE HAVE_MPIUNI", 26, "without MPI"),
        ("USE_REAL_DOUBLE", 18, "is 3.18"),
        ("USE_REAL_DOUBLE", 26, "compiled by sites-mpicc, which is not here"),
    ],
)
def test_a_petsc_that_cannot_serve_is_refused_by_its_cause(tmp_path, defined, minor, message):
    files = {
        "include/petscversion.h": f"#define PETSC_VERSION_MAJOR 3\n#define PETSC_VERSION_MINOR   {minor}\n",
        "arch/include/petscconf.h": "".join(f"#define PETSC_{name} 1\n" for name in (defined or "").split()),
        "arch/lib/petsc/conf/petscvariables": "CC = sites-mpicc\n",
    }
    for name, text in files.items() if defined else ():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    result = launch(ROOT / "scripts/install-petsc.sh", tmp_path, PETSC_DIR=str(tmp_path), PETSC_ARCH="arch")
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr


def test_a_missing_compiler_is_named_before_anything_is_installed(tmp_path):
    result = make(tmp_path, "demo", "CXX=no-such-compiler", f"PYTHON={sys.executable}")
    assert result.returncode and "no-such-compiler is missing or too old" in result.stderr
    assert list(tmp_path.iterdir()) == []

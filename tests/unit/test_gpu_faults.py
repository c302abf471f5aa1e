"""The cause that is named when a GPU cannot be used. PyTorch's build and the driver's version are pretended."""

import os
import socket
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest
import torch
from support import launch

from hpc_ldm import HpcLdmError
from hpc_ldm.kernels import gpu_faults
from hpc_ldm.kernels.triton_cache import use_local_cache
from hpc_ldm.model import device


@pytest.fixture
def machine(monkeypatch, tmp_path):
    def pretend(cuda=None, hip=None, driver=None, has_amd=False):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.setattr(torch.version, "hip", hip)
        monkeypatch.setattr(gpu_faults, "driver_version", lambda: driver)
        monkeypatch.setattr(gpu_faults, "_AMD_DRIVER", tmp_path if has_amd else tmp_path / "none")

    return pretend


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"driver": (13, 0)}, "CPUs only. `make install GPU=1`"),
        ({"driver": (12, 4)}, "CPUs only. `make install GPU=cu126`"),
        ({"has_amd": True}, "CPUs only. `make install GPU=rocm`"),
        ({"cuda": "13.0", "has_amd": True}, "has AMD's. `make install GPU=rocm`"),
        ({"hip": "7.1", "driver": (13, 1)}, "has NVIDIA's. `make install GPU=1`"),
        ({"cuda": "13.0", "driver": (12, 8)}, "too old for it: it runs up to 12.8. `make install GPU=cu126`"),
        ({"cuda": "12.6", "driver": (11, 8)}, "too old .* driver of version 525"),
        ({"cuda": "12.6", "driver": (12, 2)}, "shows this process no GPU"),
        ({"cuda": "13.0"}, "no GPU driver"),
    ],
)
def test_a_wrong_build_or_an_old_driver_is_named(machine, facts, message):
    machine(**facts)
    with pytest.raises(HpcLdmError, match=message):
        device.find_device("cuda")


def test_auto_warns_only_where_a_gpu_was_given(machine, monkeypatch, caplog):
    machine()
    device._announce_fallback.cache_clear()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert (device.find_device("auto").type, caplog.text) == ("cpu", "")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2")
    assert device.find_device("auto").type == "cpu" and "leaving the GPU idle: PyTorch" in caplog.text


def test_a_gpu_that_is_counted_but_has_no_code_is_named(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nmore")

    answers = {"is_available": True, "device_count": 1, "get_arch_list": ["sm_80"], "get_device_name": "V100"}
    for name, answer in (answers | {"get_device_capability": (7, 0)}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch, "ones", fail)
    with pytest.raises(HpcLdmError, match=r"no code for the V100, only for sm_80\. `make install GPU=cu126`"):
        device.find_device("cuda")


def test_the_drivers_version_is_read_from_its_library(tmp_path):
    (tmp_path / "driver.c").write_text("int cuDriverGetVersion(int *version) { *version = 12040; return 0; }")
    assert launch("cc", "-shared", "-fPIC", tmp_path / "driver.c", "-o", tmp_path / "libcuda.so.1").returncode == 0
    program = "from hpc_ldm.kernels.gpu_faults import driver_version; print(driver_version())"
    assert launch(sys.executable, "-c", program, LD_LIBRARY_PATH=str(tmp_path)).stdout == "(12, 4)\n"


def test_what_triton_lacks_is_named(monkeypatch, tmp_path):
    ask = gpu_faults.why_no_triton.__wrapped__
    monkeypatch.setattr(gpu_faults, "find_spec", lambda _: True)
    monkeypatch.delenv("CC", raising=False)
    assert ask() is None
    monkeypatch.setattr(sysconfig, "get_path", lambda *_: tmp_path)
    assert "Python.h" in ask()
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "needs a C compiler" in ask()


def test_tritons_cache_is_this_nodes_and_this_users_own(monkeypatch, tmp_path):
    def chosen(**variables):
        monkeypatch.setattr(os, "environ", variables)
        use_local_cache()
        return Path(variables["TRITON_CACHE_DIR"])

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = chosen()
    assert (folder.parent, folder.stat().st_mode & 0o777) == (tmp_path, 0o700) and socket.gethostname() in folder.name
    folder.chmod(0o777)
    assert chosen().parent != tmp_path
    assert chosen(TRITON_CACHE_DIR="mine") == Path("mine")

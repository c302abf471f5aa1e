"""The quick presets at full size. Their times are printed, not asserted."""

import json
import time

import pytest
from support import HPC_LDM, launch

pytestmark = pytest.mark.acceptance


@pytest.mark.parametrize(
    ("preset", "interval", "bound"), [("burgers-quick", "train", 3.2e-3), ("adr-quick", "all", 2e-2)]
)
def test_a_quick_preset_reaches_its_error(tmp_path, preset, interval, bound):
    started = time.monotonic()
    result = launch(*HPC_LDM, "run", preset, "--out", tmp_path, timeout=3600)
    assert result.returncode == 0, result.stderr
    print(f"\n{preset} took {time.monotonic() - started:.0f} s.\n{result.stderr}{result.stdout}")
    assert json.loads((tmp_path / "report/metrics.json").read_text())["long_term"]["interp"][interval] <= bound

"""A model that is not convolutional goes through every command, with no change but its line in the registry."""

import numpy as np
import pytest
from linear_model import LINEAR, MODES
from support import assert_same_weights, decaying_waves, stopped_copy

import hpc_ldm
from hpc_ldm.evaluation.indicators import relative_error
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.storage.model_file import read_model

CONFIG = {
    "model": {"kind": "conv"},
    "train": {"steps": 120, "validations": 2, "batch_size": 4, "learning_rate": 0.02},
}


@pytest.mark.parametrize(("space", "is_mesh"), [((32,), False), ((6, 7), False), ((30,), True)])
def test_it_trains_resumes_and_is_evaluated_and_queried(cli, tmp_path, monkeypatch, space, is_mesh):
    monkeypatch.setitem(KINDS, "conv", LINEAR)
    data = tmp_path / "data"
    run = tmp_path / "run"
    coords = np.random.default_rng(0).random((*space, 2)) if is_mesh else None
    hpc_ldm.write_dataset(data, decaying_waves(10, space, times=11), coords=coords)
    model = hpc_ldm.train(data, run, CONFIG, device="cpu")
    record = read_model(run).record
    assert record.spec.settings.widths is None
    assert set(record.history[-1].terms) == {"rollout", "consistency", "curvature"}

    hpc_ldm.train(data, stopped_copy(run, tmp_path / "stopped"), CONFIG, device="cpu")
    assert_same_weights(run, tmp_path / "stopped")

    one = hpc_ldm.open_dataset(data)["val"][0]
    untrained = relative_error(one.u, np.broadcast_to(one.u[0], one.u.shape)).mean()  # It would stand still.
    metrics = hpc_ldm.evaluate(run, data, run / "report", device="cpu")
    assert metrics["long_term"]["val"]["all"] < 0.05 * untrained
    assert metrics["field_bound"] is None
    assert model.latent(one.u[0], one.t, one.mu).shape == (11, MODES, 1)
    assert cli("predict", run, "--mu", *one.mu, "--times", "0:1:11", "--out", tmp_path / "u.npz")[0] == 0
    np.testing.assert_allclose(np.load(tmp_path / "u.npz")["u"], one.u, rtol=0.1)
    assert f"{MODES} x 1" in cli("info", run)[1]
    with pytest.raises(hpc_ldm.HpcLdmError, match="no fused rollout"):
        hpc_ldm.load(run, backend="cpu")

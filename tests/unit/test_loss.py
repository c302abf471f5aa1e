import numpy as np
import pytest
import torch
from support import SMALL_BURGERS, batch_of, changed, trainer_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hpc_ldm
from hpc_ldm.data.trajectory import Excerpt
from hpc_ldm.data.windows import draw_windows
from hpc_ldm.evaluation.numpy_model import NumpyModel
from hpc_ldm.model.storage.model_file import read_model

WEIGHTS = {"augmentation": 0.3, "consistency": 0.7, "anchor": 0.02}
ALL_WEIGHTS = WEIGHTS | {"curvature": 0.2}


def test_each_term_is_its_formula(burgers_data):
    """The expected values take one window at a time, in NumPy."""
    config = changed(SMALL_BURGERS, train={"loss": "squared", **WEIGHTS})
    trainer = trainer_of(burgers_data, config, "cpu", torch.device("cpu"))
    windows = draw_windows(trainer.training_set, trainer.settings, 3)
    model = trainer.model.requires_grad_(False)
    on_arrays = NumpyModel(model)
    (field,) = model.spec.fields
    errors = []
    last_states = []
    for t, mu, ends, positions, targets in zip(
        windows.t, windows.mu, windows.ends, windows.positions, windows.targets, strict=True
    ):
        path = on_arrays.latent_path(Excerpt(t=t, mu=mu, u=ends, signal=None))
        errors.append(on_arrays.decode(path[positions]) - targets)
        last_states.append(path[-1])
    encoded = np.concatenate([windows.ends.reshape(-1, 64, 1), windows.augmented])
    z = model.encode(torch.tensor(encoded)).numpy()
    at_ends = z[: 2 * len(windows.t)]
    distances = np.linalg.norm((np.array(last_states) - at_ends[1::2])[..., 0], axis=1)
    corrections = z - (encoded.reshape(-1, 16, 4, 1).mean(2) - field.centre) / field.radius
    unweighted = {
        "rollout": np.mean(np.square(errors)) / field.radius**2,
        "augmentation": np.mean((on_arrays.reconstruct(windows.augmented) - windows.augmented) ** 2) / field.radius**2,
        "consistency": distances.mean() / np.sqrt(at_ends.var(0).sum()),
        "anchor": np.sqrt(np.mean(corrections**2, (1, 2))).mean(),
    }
    found = {name: term.item() for name, term in trainer.loss(batch_of(windows)).items()}
    assert found == pytest.approx({name: WEIGHTS.get(name, 1) * term for name, term in unweighted.items()}, rel=1e-4)


@pytest.mark.parametrize(
    ("weights", "names"), [(ALL_WEIGHTS, {*ALL_WEIGHTS}), (dict.fromkeys(ALL_WEIGHTS, 0.0), set())]
)
def test_each_term_is_logged_and_they_add_up(burgers_data, tmp_path, caplog, weights, names):
    caplog.set_level("INFO")
    config = changed(SMALL_BURGERS, train={"steps": 20, "validations": 1, "batch_size": 2, **weights})
    hpc_ldm.train(burgers_data, tmp_path, config, device="cpu")
    (validation,) = read_model(tmp_path).record.history
    assert set(validation.terms) == {"rollout", *names}
    assert sum(validation.terms.values()) == pytest.approx(validation.loss, rel=1e-6)
    assert all(f"{name} {value:.1e}" in caplog.text for name, value in validation.terms.items())
    curves = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    at_last_step = [curves.Scalars(f"loss_terms/{name}")[-1].value for name in validation.terms]
    assert sum(at_last_step) == pytest.approx(curves.Scalars("loss")[-1].value, rel=1e-5)

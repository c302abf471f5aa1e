"""Each kind of model, under the suites that all inherit."""

from typing import get_args

import pytest
from linear_model import LINEAR
from model_contracts import AutoencoderContract, DynamicsContract

from hpc_ldm.config.schema import Kind
from hpc_ldm.model.conv import CONV
from hpc_ldm.model.kinds import KINDS
from hpc_ldm.model.modal import MODAL

SMALL = {"widths": [4, 4], "channels": 4, "embedding": 0}


class TestConvAutoencoder(AutoencoderContract):
    """Between them, the settings use every term of the encoder and the decoder."""

    kind = CONV

    @pytest.fixture(params=[{}, {"boundary": "periodic", "cell_averages": False, "modes": 2}], ids=["usual", "other"])
    def settings(self, request):
        return SMALL | request.param


class TestConvDynamics(DynamicsContract):
    """Between them, the settings use a rate, a source channel, time and every boundary."""

    kind = CONV

    @pytest.fixture(params=[("rate", "periodic", "sinusoidal"), ("x", "mirror", "none")], ids=["rate", "source"])
    def settings(self, request, store):
        scale, boundary, time_input = request.param
        count = len(store.manifest.parameters)
        dimension = 2 if store.manifest.coords else len(store.manifest.space)
        facts = {"parameter_scales": [scale, "log"][:count], "extent": [[0.0, 2.0]] * dimension}
        return SMALL | facts | {"boundary": boundary, "time_input": time_input}


class TestModalAutoencoder(AutoencoderContract):
    """One has more modes than the data, and the other takes slopes."""

    kind = MODAL

    @pytest.fixture(params=[{"modes": 3}, {"second_order": True}], ids=["padded", "second order"])
    def settings(self, request):
        return {"kind": "modal"} | request.param


class TestModalDynamics(DynamicsContract):
    """Between them, the settings use every term, every forcing and both conversions."""

    kind = MODAL
    TERMS = (
        {"degree": 3, "neurons": 4, "regression": {"rule": "backward_euler", "nonlinear_parameter_degree": 1}},
        {"time_input": "periodic", "period": 0.7, "second_order": True, "regression": {"intervals": 3}},
        {"time_input": "transient", "degree": 2, "regression": {"closure": 2, "intervals": 2, "corrections": 1}},
    )

    @pytest.fixture(params=TERMS, ids=["nonlinear", "periodic", "closure"])
    def settings(self, request):
        regression = {"ridge": 1e-2, "nonlinear_ridge": 1e-2, "damping": 0.1} | request.param["regression"]
        return {"kind": "modal", "modes": 3, "time_input": "none"} | request.param | {"regression": regression}


class TestPodAutoencoder(AutoencoderContract):
    """The suite asks nothing that only convolutions give."""

    kind = LINEAR


class TestLinearDynamics(DynamicsContract):
    """It has only a vector field, so this also tests the plain Runge-Kutta loop."""

    kind = LINEAR


@pytest.mark.parametrize("suite", [AutoencoderContract, DynamicsContract])
def test_every_kind_can_be_asked_for_and_inherits_the_suites(suite):
    assert set(get_args(Kind)) == set(KINDS)
    assert set(KINDS.values()) <= {subclass.kind for subclass in suite.__subclasses__()}

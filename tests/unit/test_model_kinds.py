"""Each kind of model, under the suites that all inherit."""

from typing import get_args

import pytest
from linear_model import LINEAR
from model_contracts import AutoencoderContract, DynamicsContract

from hpc_ldm.config.schema import Kind
from hpc_ldm.model.conv import CONV
from hpc_ldm.model.kinds import KINDS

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

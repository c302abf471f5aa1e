"""Every way to ask torch for a derivative of a query, against differences of a float64 copy of the model."""

import numpy as np
import pytest
import torch
from support import RELEASED
from torch import func
from torch.autograd import forward_ad, functional
from torch.utils.checkpoint import checkpoint

import hpc_ldm
from hpc_ldm.kernels.derivatives import plain_values
from hpc_ldm.model.conditions import Conditions
from hpc_ldm.model.storage.model_file import read_model
from hpc_ldm.model.surrogate import restore

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
EYE = torch.eye(4, dtype=torch.float64)


class Case:
    """A loss in four numbers: a factor of u0, the first and the last time, and the first parameter."""

    def __init__(self, run, one):
        self.run = run
        self.one = one
        self.step = one.t[1] - one.t[0]
        self.point = torch.tensor([1.0, 0.2, 3.7, one.mu[0]], dtype=torch.float64)
        exact = restore(read_model(run), "cpu", "reference").double()
        exact.scaling._narrows = False
        f = self.loss(lambda u0, t, mu: exact.predict(u0[None], t[None], Conditions(mu[None]))[0])
        steps = 1e-4 * EYE

        def gradient(x):
            return torch.stack([f(x + step) - f(x - step) for step in steps]) / 2e-4

        self.gradient = gradient(self.point)
        self.hessian = torch.stack([gradient(self.point + step) - gradient(self.point - step) for step in steps]) / 2e-4

    def loss(self, predict):
        u0, mu = (torch.tensor(values, dtype=torch.float64) for values in (self.one.u[0], self.one.mu))
        return lambda x: (
            predict(x[0] * u0, self.one.t[0] + self.step * x[1:3], torch.cat([x[3:], mu[1:]]))[-1].square().sum()
        )

    def on(self, backend):
        return self.loss(hpc_ldm.load(self.run, backend=backend).predict)


@pytest.fixture(scope="module", params=["today", "format 1"])
def case(request, burgers_run, burgers_data):
    if request.param == "today":
        return Case(burgers_run, hpc_ldm.open_dataset(burgers_data)["interp"][1])
    return Case(RELEASED / "v1/plane", hpc_ldm.open_dataset(RELEASED / "v1/plane/data")["train"][1])


def backward_twice(f, x):
    def row(direction):
        leaf = x.clone().requires_grad_()
        torch.autograd.grad(f(leaf), leaf, create_graph=True)[0].backward(direction)
        return leaf.grad

    return torch.stack([row(direction) for direction in EYE])


def dual_numbers(f, x):
    with forward_ad.dual_level():
        return torch.stack([forward_ad.unpack_dual(f(forward_ad.make_dual(x, v))).tangent for v in EYE])


def checkpointed(f, x):
    leaf = x.clone().requires_grad_()
    return torch.autograd.grad(checkpoint(f, leaf, use_reentrant=False), leaf)[0]


def transformed_backward(f, x):
    """The forward pass is plain, and only the backward pass meets the transform."""
    leaf = x.clone().requires_grad_()
    value = f(leaf)
    return func.jvp(lambda v: torch.autograd.grad(value, leaf, v)[0], (value.detach(),), (torch.ones_like(value),))[1]


REVERSE = {
    "jacobian": ("gradient", functional.jacobian),
    "vectorised jacobian": ("gradient", lambda f, x: functional.jacobian(f, x, vectorize=True)),
    "jvp": ("gradient", lambda f, x: torch.stack([functional.jvp(f, x, v)[1] for v in EYE])),
    "checkpoint": ("gradient", checkpointed),
    "transformed backward": ("gradient", transformed_backward),
    "hessian": ("hessian", functional.hessian),
    "vectorised hessian": ("hessian", lambda f, x: functional.hessian(f, x, vectorize=True)),
    "hvp": ("hessian", lambda f, x: torch.stack([functional.hvp(f, x, v)[1] for v in EYE])),
    "backward twice": ("hessian", backward_twice),
}
FORWARD_OR_FUNC = {
    "dual numbers": ("gradient", dual_numbers),
    "forward jacobian": ("gradient", lambda f, x: functional.jacobian(f, x, vectorize=True, strategy="forward-mode")),
    "func.grad": ("gradient", lambda f, x: func.grad(f)(x)),
    "func.jacfwd": ("gradient", lambda f, x: func.jacfwd(f)(x)),
    "func.vmap of grad": ("gradient", lambda f, x: func.vmap(func.grad(f), 1)(torch.stack([x + 0.01, x], 1))[1]),
    "func.hessian": ("hessian", lambda f, x: func.hessian(f)(x)),
    "func.jacrev twice": ("hessian", lambda f, x: func.jacrev(func.jacrev(f))(x)),
}


def assert_right(case, backend, order, way):
    expected = getattr(case, order)
    found = way(case.on(backend), case.point).double()
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-5 * expected.abs().max().item())


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("way", REVERSE)
def test_reverse_mode_is_right_to_any_order(case, backend, way):
    assert_right(case, backend, *REVERSE[way])


@pytest.mark.parametrize("way", FORWARD_OR_FUNC)
def test_forward_mode_and_transforms_are_right_or_name_the_remedy(case, way):
    assert_right(case, "auto", *FORWARD_OR_FUNC[way])
    assert_right(case, "reference", *FORWARD_OR_FUNC[way])
    with pytest.raises(hpc_ldm.HpcLdmError, match="need backend='reference'"):
        FORWARD_OR_FUNC[way][1](case.on("cpu"), case.point)


def test_the_shipped_models_hessian_in_the_viscosity():
    u0 = np.exp(-(np.linspace(-10, 10, 1024) ** 2))[:, None]
    model = hpc_ldm.load("burgers", backend="cpu")

    def loss(mu):
        return model.predict(u0, [0, 0.5], mu)[-1].square().sum()

    mu = torch.tensor([0.3], dtype=torch.float64)
    ahead, behind = (functional.jacobian(loss, mu + step).item() for step in (2e-3, -2e-3))
    assert functional.hessian(loss, mu).item() == pytest.approx((ahead - behind) / 4e-3, rel=2e-3)


def test_a_time_at_the_end_of_a_step_has_its_derivative(burgers_run, burgers_data):
    one = hpc_ldm.open_dataset(burgers_data)["interp"][1]
    model = hpc_ldm.load(burgers_run)
    slopes = functional.jacobian(lambda t: model.predict(one.u[0], t, one.mu).sum((1, 2)), torch.tensor(one.t[:4]))
    here, ahead = (model.predict(one.u[0], [0, one.t[2] + lag], one.mu)[1].sum() for lag in (0, 5e-3))
    assert slopes[2, 2].item() == pytest.approx((ahead - here) / 5e-3, rel=3e-2, abs=1e-3)
    assert slopes[2, 1] == slopes[2, 3] == 0


def test_a_bad_query_is_refused_under_a_transform_too(burgers_run):
    model = hpc_ldm.load(burgers_run, backend="reference")
    with pytest.raises(hpc_ldm.HpcLdmError, match=r"nu = -0\.1 does not suit"):
        func.vmap(lambda mu: model.predict(np.ones((64, 1)), [0, 0.1], mu))(torch.tensor([[0.2], [-0.1]]))


def test_plain_values_put_the_mapped_axes_first():
    x = torch.arange(120.0).view(2, 3, 4, 5)
    seen = []
    func.vmap(func.vmap(func.grad(lambda x: seen.append(plain_values(x)) or x.sum()), 1), 3)(x)
    np.testing.assert_array_equal(seen[0], x.permute(3, 1, 0, 2))

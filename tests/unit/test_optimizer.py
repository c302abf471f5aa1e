import pytest
import torch
from pytorch_optimizer import SOAP

from hpc_ldm.config.schema import TrainSettings
from hpc_ldm.training.optimizer import SoapOrAdam
from hpc_ldm.training.schedule import learning_rate

SHAPES = [(6, 5), (4, 40, 3, 3), (6, 5), (7,), (1,), (1, 6, 3)]


def random_tensors(seed):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in SHAPES]


def test_adam_is_pytorchs():
    ours = random_tensors(0)
    theirs = random_tensors(0)
    optimizer = SoapOrAdam(ours, "adam", 0.1)
    peer = torch.optim.AdamW(theirs, lr=0.01, weight_decay=0.1)
    for step in range(1, 25):
        for mine, other, gradient in zip(ours, theirs, random_tensors(step), strict=True):
            mine.grad = gradient
            other.grad = gradient
        optimizer.step(optimizer.take_gradient(), 0.01)
        peer.step()
    torch.testing.assert_close(ours, theirs)


def test_soap_solves_a_rotated_ill_conditioned_problem_as_the_librarys_does():
    generator = torch.Generator().manual_seed(0)
    left, right = (
        torch.linalg.qr(torch.randn(12, 12, generator=generator)).Q * torch.logspace(0, -2, 12) for _ in range(2)
    )
    target = torch.randn(12, 12, generator=generator)

    def final_loss(kind):
        weight = torch.zeros(12, 12, requires_grad=True)
        optimizer = SOAP([weight], weight_decay=0) if kind == "library" else SoapOrAdam([weight], kind, 0)
        for step in range(400):
            loss = (left.T @ (weight - target) @ right).norm()
            rate = 0.1 * (1 - step / 400)
            weight.grad = torch.autograd.grad(loss, weight)[0]
            if kind == "library":
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
            else:
                optimizer.step(optimizer.take_gradient(), rate)
        return loss.item()

    ours = final_loss("soap")
    assert ours < 2 * final_loss("library")
    assert ours < 0.2 * final_loss("adam")


def test_bases_stay_orthogonal_through_zero_and_tiny_gradients():
    weights = [tensor.float() for tensor in random_tensors(0)]
    optimizer = SoapOrAdam(weights, "soap", 0)
    for step in range(60):
        for weight, gradient in zip(weights, random_tensors(step), strict=True):
            weight.grad = gradient.float() * (0, 1e-20, 1)[step // 21]
        optimizer.step(optimizer.take_gradient(), 1e-3)
    assert all(weight.isfinite().all() for weight in weights)
    for basis in (tensor for name, tensor in optimizer.state().items() if name.startswith("basis")):
        torch.testing.assert_close(basis.mT @ basis, torch.eye(basis.shape[1]).expand_as(basis), atol=1e-5, rtol=0)


def test_the_rate_rises_then_falls():
    settings = TrainSettings(steps=100, warmup=0.1, learning_rate=1.0)
    assert [learning_rate(settings, step) for step in (0, 10, 55, 99)] == pytest.approx([1 / 11, 1, 0.5, 1 / 90])

"""What can be established about other devices, and about memory, on any machine."""

import gc
import weakref

import numpy as np
import pytest
import torch
from pytest import approx
from support import build, fit, problem_b
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchscope
from torchscope import datasets
from torchscope._head.objective import restricted
from torchscope._optimizer.sources import base as sources
from torchscope._solvers import lbfgs, newton
from torchscope._solvers.common import Tolerance
from torchscope._support import devices

X, y = problem_b()
CLASSES = np.digitize(y, [-1, 2])
CASES = {
    "squared": ((X, y, 3), {}),
    "paper": ((X, y, 3), {"search": "paper"}),
    "bounded": ((X, y > 0.5, 2, "logistic", 0.01), {"bounds": (0, 1), "keep": [0]}),
    "labels": ((X, y, 2, "huber"), {"unit": [0, 0, 1, 1, 2, 2, 3, 3]}),
    "classes": ((X, CLASSES, 2, "multinomial", 0.01), {"outputs": 3, "per": "row"}),
    "screened": ((*datasets.make_linear(900, 1500, 4)[:2], 4), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_no_tensor_is_made_on_the_default_device(kind, case):
    arguments, options = CASES[case]
    expected = fit(kind, *arguments, **options)[1]
    with torch.device("meta"):
        result = fit(kind, *arguments, **options)[1]
    assert torch.equal(result.support, expected.support) and result.loss == approx(expected.loss)


def test_selection_makes_no_tensor_on_the_default_device():
    with torch.device("meta"):
        head, optimizer, closure = build("head", X, y, 1)
        assert torchscope.sparsity_path(optimizer, closure, range(5)).select("ebic").sparsity == 3
        assert torchscope.cross_validate(optimizer, closure, [2, 3]).sparsity == 3
        assert torchscope.compact(head).columns.tolist() == [1, 4, 6]


@pytest.mark.parametrize("case", CASES)
def test_without_float64_as_on_mps(monkeypatch, kind, case):
    arguments, options = CASES[case]
    arguments = (
        torch.as_tensor(arguments[0]).float(),
        torch.as_tensor(arguments[1]).float(),
        *arguments[2:],
    )
    expected = fit(kind, *arguments, **options)[1]
    monkeypatch.setattr(devices, "_NO_FLOAT64", {"cpu"})
    with Watcher() as watcher:
        result = fit(kind, *arguments, layer={"dtype": torch.float32}, **options)[1]
    assert torch.float64 not in watcher.dtypes
    assert torch.equal(result.support, expected.support)
    assert result.loss == approx(expected.loss, rel=1e-3)


class Watcher(TorchDispatchMode):
    """Notes the dtypes and sizes of all new tensors."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.shapes, self.largest = set(), set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and not func.is_view:
                self.dtypes.add(tensor.dtype)
                self.shapes.add(tuple(tensor.shape))
                self.largest = max(self.largest, tensor.numel())
        return result


@pytest.fixture
def host_reads(monkeypatch):
    """The size of each tensor that is read on the host, or whose result's size has to be."""
    sizes = []
    for name in ("item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__float__", "__int__"):
        original = getattr(torch.Tensor, name)

        def counted(self, *args, name=name, original=original, **kwargs):
            sizes.append(1 if name == "nonzero" else self.numel())
            return original(self, *args, **kwargs)

        monkeypatch.setattr(torch.Tensor, name, counted)
    return sizes


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_nothing_large_is_copied_or_sent_to_the_host(kind, loss, host_reads):
    data, target, _ = datasets.make_linear(2000, 6000, 5)
    target = target if loss == "squared" else target > 0
    _, optimizer, closure = build(kind, data, target, 5, loss, fused=False)
    host_reads.clear()
    with Watcher() as watcher:
        optimizer.solve(closure)
    assert 0 < max(host_reads) < 300 and watcher.largest < data.numel() / 10


def test_one_host_read_for_each_solver_iteration(host_reads):
    data, labels = torch.tensor(X), torch.tensor(y > 0.5).double()
    calls, tolerance = [], Tolerance(1e-12, 0.0)

    class Logistic:
        def derivatives(self, points):
            calls.append(1)
            points = points[:, 0]
            z = points @ data.T
            value = (torch.nn.functional.softplus(z) - labels * z).sum(1) + points.square().sum(
                1
            ) / 2
            hessian = data.T * (z.sigmoid() * (-z).sigmoid())[:, None] @ data + torch.eye(8)
            return value, ((z.sigmoid() - labels) @ data + points)[:, None], hessian[:, None]

        def narrow(self, members):
            assert len(members)

    newton.minimize(Logistic(), torch.zeros(3, 1, 8).double(), None, tolerance, 1e-13)
    assert len(host_reads) == len(calls) > 4

    def evaluate(point):
        value, gradient, _ = Logistic().derivatives(point[None, None])
        return value[0], gradient[0, 0]

    lbfgs.minimize(evaluate, torch.zeros(8).double(), None, tolerance, noise=1e-15)
    assert len(host_reads) == len(calls) > 15


@pytest.mark.parametrize("limit", ["gathered columns", "hessian"])
def test_a_refit_that_would_not_fit_goes_matrix_free(monkeypatch, limit):
    data, target, truth = datasets.make_linear(1500, 1100, 150, correlation=0.0, snr=1e4)
    if limit == "hessian":
        monkeypatch.setattr(restricted, "_MAX_DENSE", 50)
    else:
        monkeypatch.setattr(sources, "_fits_in_memory", lambda *_: False)
    with Watcher() as watcher:
        _, result = fit("head", data, target, 150)
    assert torch.equal(result.support, truth.nonzero()[:, 0])
    if limit == "hessian":
        assert (151, 151) not in {shape[-2:] for shape in watcher.shapes}
    else:
        assert max(shape[-2] for shape in watcher.shapes if shape[1:][-1:] == (1500,)) < 150


def test_memory_does_not_grow_over_many_steps(kind):
    target = torch.tensor(y)
    _, optimizer, closure = build(kind, X, target, 3, search="paper")

    def held():
        gc.collect()
        return sum(thing.numel() + 10 for thing in gc.get_objects() if type(thing) is torch.Tensor)

    for step in range(400):
        if step % 10 == 0:
            target.copy_(target.roll(1))
        optimizer.step(closure)
        if step == 99:
            early = held()
    assert held() < early + 200


def test_an_optimizer_does_not_outlive_its_owner():
    _, optimizer, closure = build("plain", X, y, 3)
    optimizer.solve(closure)
    watched = weakref.ref(optimizer)
    del optimizer
    gc.collect()
    assert watched() is None

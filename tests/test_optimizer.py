"""The torch.optim contract, options and reports."""

import dataclasses
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, build, closure_for, fit, flat, linear, problem_b, run

from torchscope import Result, SpliceOptimizer

X, y = map(torch.tensor, problem_b())


@pytest.mark.parametrize(
    "params",
    [
        lambda head: head,
        lambda head: head.parameters(),
        lambda head: head.named_parameters(),
        lambda head: [head.bias, head.weight],
        lambda head: [{"params": head.weight}, {"params": head.bias, "free": True}],
    ],
)
def test_forms_of_params(kind, params):
    head = linear(8)
    optimizer = SpliceOptimizer(params(head), np.int64(3), lr=0.1)
    assert isinstance(optimizer, torch.optim.Optimizer) and not optimizer.converged
    assert optimizer.support.tolist() == [] and not optimizer.masks[head.weight].any()
    assert run(optimizer, closure_for(kind, head, X, y))[-1] == approx(BEST, rel=1e-5)
    assert optimizer.support.tolist() == [1, 4, 6] and optimizer.support.dtype == torch.long
    assert list(head.state_dict()) == ["weight", "bias"]
    assert not (head._forward_hooks or head.weight._post_accumulate_grad_hooks)


def test_a_counted_bias_competes(kind):
    head = linear(8)
    optimizer = SpliceOptimizer([{"params": head.parameters(), "free": False}], 2)
    assert optimizer.solve(closure_for(kind, head, X, y + 9)).support.tolist() == [1, 8]
    assert optimizer.solve(closure_for(kind, head, X, y)).support.tolist() == [1, 4]
    assert head.bias.item() == 0


def test_frozen_tensors_are_left_alone(kind):
    head = linear(8)
    head.bias.requires_grad_(False).fill_(7.0)
    SpliceOptimizer(head, 3).solve(closure_for(kind, head, X, y + 6.5))
    expected = torch.linalg.lstsq(X[:, [1, 4, 6]], y[:, None] - 0.5).solution[:, 0]
    assert head.bias.item() == 7 and torch.allclose(head.weight[0, [1, 4, 6]], expected)


def test_a_frozen_weight_leaves_only_the_bias(kind):
    head = linear(8)
    before = head.weight.requires_grad_(False).clone()
    SpliceOptimizer(head, 3).solve(closure_for(kind, head, X, y))
    assert torch.equal(head.weight, before)
    assert head.bias.item() == approx((y - X @ before[0]).mean().item())


def test_a_weight_that_is_not_contiguous(kind):
    head = linear(8, 2)
    head.weight = torch.nn.Parameter(torch.zeros(8, 2, dtype=X.dtype).T)
    result = SpliceOptimizer(head, 4).solve(
        closure_for(kind, head, X, torch.stack([y, X[:, 0]], 1))
    )
    assert result.support.tolist() == [1, 4, 6, 8] and not head.weight.is_contiguous()
    assert result.loss == approx(BEST / 2, rel=1e-5)


@pytest.mark.parametrize("search", ["paper", "swap"])
def test_starts(kind, search):
    head, optimizer, closure = build(kind, X, y, 3, start=[0, 2, 7], search=search)
    optimizer.step(closure)
    assert optimizer.support.tolist() == [0, 2, 7]
    with torch.no_grad():
        head.weight.copy_(torch.tensor([0.1, 0.2, -0.3, 4.0, 0.0, -5.0, 0.1, 0.0]))
    optimizer = SpliceOptimizer(head, 3, start="weights", search=search)
    optimizer.step(closure)
    assert optimizer.support.tolist() == [2, 3, 5]
    assert optimizer.solve(closure).support.tolist() == [1, 4, 6]


def test_the_zero_start_ignores_the_weights(kind):
    head, optimizer, closure = build(kind, X, y, 3)
    torch.nn.init.constant_(head.weight, torch.nan)
    assert optimizer.solve(closure).loss == approx(BEST, rel=1e-5)


@pytest.mark.parametrize("search", ["paper", "swap"])
def test_options_are_read_at_each_step(kind, search):
    head, optimizer, closure = build(kind, X, y, 3, search=search)
    run(optimizer, closure)
    for change, support in [
        ({"sparsity": 1}, [1]),
        ({"sparsity": 2}, [1, 4]),
        ({"keep": [0]}, [0, 1]),
        ({"keep": None, "bounds": (0, None)}, [1, 6]),
        ({"bounds": None, "unit": [0, 0, 1, 1, 2, 2, 3, 3], "sparsity": 1}, [0]),
    ]:
        optimizer.param_groups[0].update(change)
        assert not optimizer.converged
        optimizer.step(closure)
        assert head.weight.count_nonzero() <= 2
        run(optimizer, closure)
        assert optimizer.support.tolist() == support


@pytest.mark.parametrize("dense", [False, True])
def test_changed_weights_resume_the_search(kind, dense):
    head, optimizer, closure = build(kind, X, y, 3)
    run(optimizer, closure)
    with torch.no_grad():
        head.weight.copy_(torch.ones(8) if dense else torch.eye(8)[0])
    optimizer.step(closure)
    assert head.weight.count_nonzero() == 3
    assert optimizer.solve(closure).loss == approx(BEST, rel=1e-5)


def test_the_module_may_be_cast_after_the_optimizer_is_built(kind):
    head = linear(8, dtype=torch.float32)
    optimizer = SpliceOptimizer(head, 3)
    assert optimizer.solve(closure_for(kind, head.double(), X, y)).loss == approx(BEST, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity": 0.9}, "sparsity=0.9.*count"),
        ({"sparsity": 3.0}, "sparsity=3.0.*count"),
        ({"sparsity": -1}, "sparsity=-1"),
        ({"sparsity": True}, "sparsity=True"),
        ({"sparsity": None}, "sparsity=None"),
        ({"search": "best"}, "search='best'.*'thorough'"),
        ({"max_swap": 0}, "max_swap=0"),
        ({"start": "ones"}, "start='ones'.*'weights'"),
        ({"start": [0, 1, 2, 3]}, r"start=\[0, 1, 2, 3\].*sparsity=3"),
        ({"start": [8]}, "start names unit 8"),
        ({"keep": [0, 1, 2, 3]}, "keep=.*raise sparsity"),
        ({"keep": [-1]}, r"keep\[0\] is -1"),
        ({"keep": [True] * 8}, "keep.*nonzero"),
        ({"unit": "feature"}, "unit='feature'.*'column'"),
        ({"unit": [0, 1]}, r"unit has shape \(2,\).*\(1, 8\)"),
        ({"unit": [0.5] * 8}, "unit.*integers"),
        ({"per": 3}, "per=3 does not divide"),
        ({"per": 0}, "per=0"),
        ({"per": 2, "unit": "row"}, "unit='row' cuts across per=2"),
        ({"bounds": (1, 2)}, r"bounds=\(1, 2\) must admit zero"),
        ({"bounds": (float("nan"), 2)}, "bounds="),
        ({"bounds": 1}, "bounds=1 must be a pair"),
        ({"process_group": "world"}, "process_group='world'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SpliceOptimizer(linear(8), **{"sparsity": 3} | options)


def test_a_bad_option_written_later_costs_no_weights():
    head, optimizer, closure = build("plain", X, y, 3)
    before, optimizer.param_groups[0]["sparsity"] = flat(head), 0.5
    with pytest.raises(ValueError, match=r"sparsity=0\.5"):
        optimizer.step(closure)
    assert torch.equal(flat(head), before)


@pytest.mark.parametrize(
    "bad", [{"sparsity": 0.5}, {"keep": [9]}, {"search": "paper"}, {"sparsty": 1}, {"free": "yes"}]
)
def test_add_param_group(bad):
    first, second = (torch.zeros(4, dtype=X.dtype, requires_grad=True) for _ in range(2))
    optimizer = SpliceOptimizer(first, 1)
    optimizer.solve(lambda: F.mse_loss(X[:, :4] @ first, y))
    with pytest.raises(ValueError, match=next(iter(bad))):
        optimizer.add_param_group({"params": second} | bad)
    assert len(optimizer.param_groups) == 1 and optimizer.converged
    optimizer.add_param_group({"params": second, "sparsity": 2})
    result = optimizer.solve(lambda: F.mse_loss(X @ torch.cat([first, second]), y))
    assert result.support.tolist() == [1, 4, 6] and result.sparsity == 3


def test_result_and_hooks():
    _, optimizer, closure = build("opaque", X, y, 3)
    events = []
    optimizer.register_step_pre_hook(lambda *_: events.append("before"))
    optimizer.register_step_post_hook(lambda *_: events.append("after"))
    result = optimizer.solve(lambda: events.append("call") or closure())
    assert isinstance(result, Result) and result.sparsity == 3
    assert events.count("before") == events.count("after") == result.steps == len(result.history)
    assert events.count("call") == result.evaluations and result.history[-1] == result.loss
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.loss = 0.0


@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_bar(capsys, progress):
    _, optimizer, closure = build("head", X, y, 3)
    optimizer.solve(closure, progress=progress)
    assert ("loss=" in capsys.readouterr().err) == bool(progress)


def test_no_global_state_changes(kind):
    _, optimizer, closure = build(kind, X, y, 3, search="thorough")

    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        settings = torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()
        return generators, random.getstate(), settings

    before = state()
    optimizer.solve(closure)
    assert state() == before


def test_a_step_under_no_grad(kind):
    with torch.no_grad():
        assert fit(kind, X, y, 3)[1].loss == approx(BEST, rel=1e-5)

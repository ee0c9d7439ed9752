"""Saving, loading and copying the optimizer."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from pytest import approx
from support import BEST, build, closure_for, correlated, flat, linear, problem_b, run
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from torchscope import SpliceOptimizer, datasets

X, y = problem_b()


def through_a_file(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def assert_resumes(make, steps):
    head, optimizer, closure = make()
    for _ in range(steps):
        optimizer.step(closure)
    assert not optimizer.converged
    saved = through_a_file([head.state_dict(), optimizer.state_dict()])
    other, resumed, other_closure = make()
    other.load_state_dict(saved[0])
    resumed.load_state_dict(saved[1])
    assert torch.equal(resumed.support, optimizer.support)
    assert run(resumed, other_closure) == approx(run(optimizer, closure))
    assert torch.equal(resumed.support, optimizer.support)
    assert torch.allclose(flat(other), flat(head), atol=1e-6)
    return resumed


@pytest.mark.parametrize(("search", "steps"), [("paper", 1), ("swap", 1), ("thorough", 5)])
def test_a_resumed_run_ends_where_an_unbroken_one_does(kind, device, search, steps):
    data, target = correlated(0, n=30, p=60)
    options = {"search": search, "layer": {"device": device}}
    assert_resumes(lambda: build(kind, data, target, 6, **options), steps)


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_bfloat16_weights_at_large_p(kind):
    data, target, truth = datasets.make_linear(200, 70000, 4, snr=50, dtype=torch.float32)
    resumed = assert_resumes(
        lambda: build(kind, data, target, 4, layer={"dtype": torch.bfloat16}), 1
    )
    assert torch.equal(resumed.support, truth.nonzero()[:, 0])


def test_numpy_options_are_stored_as_plain_values():
    optimizer = SpliceOptimizer(linear(8), np.int64(2), unit=np.arange(8) // 2, keep=np.array([3]))
    group = optimizer.param_groups[0]
    group.update(sparsity=np.int32(3), lr=np.float64(1), bounds=(np.float32(0), None))
    other = SpliceOptimizer(linear(8), 1)
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    assert other.param_groups[0]["sparsity"] == 3 and other.param_groups[0]["keep"].tolist() == [3]


def test_loading_does_not_alias_its_input():
    head, optimizer, closure = build("head", X, y, 3)
    optimizer.solve(closure)
    saved, other = optimizer.state_dict(), SpliceOptimizer(head, 1)
    other.load_state_dict(saved)
    saved["state"][0]["mask"].zero_()
    saved["param_groups"][0]["sparsity"] = 7
    assert other.support.tolist() == [1, 4, 6] and other.converged


def edited(key, value):
    saved = SpliceOptimizer(linear(8), 2).state_dict()
    (saved["state"][0] if key == "format_version" else saved["param_groups"][0])[key] = value
    return saved


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (lambda: SpliceOptimizer(linear(9), 2).state_dict(), r"shape \(1, 9\)"),
        (lambda: SpliceOptimizer(linear(8, bias=False), 2).state_dict(), "param groups"),
        (lambda: torch.optim.Adam(linear(8).parameters()).state_dict(), "not from a Splice"),
        (lambda: linear(8).state_dict(), "not from a Splice"),
        (lambda: edited("format_version", 4), "format_version=4.*upgrade"),
        (lambda: edited("keep", [55]), "keep names unit 55"),
    ],
)
def test_a_foreign_checkpoint_is_refused(saved, message):
    _, optimizer, closure = build("head", X, y, 3)
    optimizer.solve(closure)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved())
    assert optimizer.converged and optimizer.support.tolist() == [1, 4, 6]


def test_a_checkpoint_stored_in_format_1():
    saved = torch.load(Path(__file__).parent / "stored" / "checkpoint-1.pt", weights_only=True)
    head, optimizer, closure = build("plain", X, y, 1)
    head.load_state_dict(saved["head"])
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.support.tolist() == [0, 1, 2] and not optimizer.converged
    assert optimizer.solve(closure).loss == approx(BEST, rel=1e-5)
    optimizer.load_state_dict(saved["converged"])
    assert optimizer.converged and optimizer.support.tolist() == [1, 4, 6]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_with_a_scheduler_steps_only_itself(kind, clone):
    head, optimizer, closure = build(kind, X, y, 3, start=[0, 2, 3])
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    optimizer.step(closure)
    scheduler.step()
    before, (other, copied) = flat(head), clone((head, optimizer))
    assert copied.support.tolist() == [0, 2, 3]
    assert copied.solve(closure_for(kind, other, X, y)).support.tolist() == [1, 4, 6]
    assert torch.equal(flat(head), before) and optimizer.support.tolist() == [0, 2, 3]


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoint(tmp_path):
    head, optimizer, closure = build("plain", X, y, 3)
    optimizer.solve(closure)
    dcp.save(dict(enumerate(get_state_dict(head, optimizer))), checkpoint_id=tmp_path)
    other, restored, _ = build("plain", X, y, 1)
    state = dict(zip("01", get_state_dict(other, restored), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(other, restored, model_state_dict=state["0"], optim_state_dict=state["1"])
    assert restored.converged and restored.support.tolist() == [1, 4, 6]
    assert torch.equal(flat(other), flat(head))

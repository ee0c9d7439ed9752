"""Looking for a linear head in a closure changes neither its features nor any global state."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, linear, problem_b
from torch import nn
from torch.utils.checkpoint import checkpoint

from torchscope import HeadLoss, SpliceOptimizer
from torchscope._optimizer.sources import plain
from torchscope._support import compiler

X, y = map(torch.tensor, problem_b())
needs_thread_local_switch = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="may have only a global stance"
)


def counted(function):
    """`function` compiled, and a list that grows each time that its graph runs."""
    runs = []

    def backend(graph, _):
        return lambda *args: (runs.append(1), graph(*args))[1]

    torch.compiler.reset()
    return torch.compile(function, backend=backend, fullgraph=True), runs


@needs_thread_local_switch
@pytest.mark.parametrize("loss", [F.mse_loss, F.smooth_l1_loss])
def test_a_compiled_backbone_runs_compiled_in_all_calls_but_the_first(loss):
    (backbone, runs), head, calls = counted(lambda x: 2 * x), linear(8), []

    def closure():
        calls.append(1)
        return loss(head(backbone(X))[:, 0], y)

    result = SpliceOptimizer(head, 3).solve(closure)
    assert (result.structure, result.support.tolist()) == ("head", [1, 4, 6])
    assert len(runs) == len(calls) - 1


def test_a_head_inside_compiled_code_is_recognised():
    head = linear(8)
    model, runs = counted(head)
    result = SpliceOptimizer(head, 3).solve(lambda: F.mse_loss(model(X)[:, 0], y))
    assert (result.structure, result.loss) == ("head", approx(BEST)) and runs


@pytest.mark.parametrize("method", ["step", "solve"])
def test_a_compiled_step_runs(method):
    head = linear(8)
    optimizer = SpliceOptimizer(head, 3)

    @torch.compile(backend="eager")
    def step():
        getattr(optimizer, method)(lambda: F.mse_loss(head(X)[:, 0], y))

    step()
    assert optimizer.support.tolist() == [1, 4, 6]


@needs_thread_local_switch
@pytest.mark.parametrize("inference", [False, True])
def test_another_thread_runs_compiled_during_a_fit(inference):
    (other, runs), head, calls = counted(lambda x: x.sin()), linear(8), []
    with ThreadPoolExecutor(1) as pool, torch.inference_mode(inference):

        def closure():
            calls.append(pool.submit(other, X).result())
            return F.mse_loss(head(X)[:, 0], y)

        SpliceOptimizer(head, 3).solve(closure)
    assert len(runs) == len(calls) > 0


@pytest.mark.parametrize("global_stance", [False, True])
def test_fits_that_overlap_leave_compilation_on(global_stance, monkeypatch):
    if global_stance:
        monkeypatch.setattr(compiler, "_wrapper_code", lambda: None)
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def fit(inside, awaited):
        head = linear(8)

        def closure():
            inside.set()
            assert awaited.wait(30)
            return F.mse_loss(head(X)[:, 0], y)

        return SpliceOptimizer(head, 3).solve(closure).loss

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fit, first_inside, second_inside)
        first.add_done_callback(lambda _: first_done.set())
        assert first_inside.wait(30)
        second = pool.submit(fit, second_inside, first_done)
        assert [first.result(), second.result()] == approx([BEST, BEST])
    function, runs = counted(lambda x: x.sin())
    function(X)
    assert runs


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("batches", [1, 2])
def test_a_transformer_gives_its_own_features(batches):
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    encoder = nn.TransformerEncoder(layer, 1).eval().requires_grad_(False)
    tokens, padding = torch.randn(64, 8, 16), torch.arange(8) >= torch.randint(2, 9, (64, 1))

    def features(rows):
        return encoder(tokens[rows], src_key_padding_mask=padding[rows]).mean(1)

    head, parts = nn.Linear(16, 1), torch.arange(64).chunk(batches)
    target = features(slice(None))[:, :3].sum(1)

    def closure():
        return sum(F.mse_loss(head(features(rows))[:, 0], target[rows]) for rows in parts)

    result = SpliceOptimizer(head, 3).solve(closure)
    assert (result.structure, result.support.tolist()) == ("head", [0, 1, 2])
    assert result.loss < 1e-10
    with torch.inference_mode(), pytest.warns(UserWarning, match="padded tokens"):
        SpliceOptimizer(head, 3).step(closure)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_also_when_narrowing_begins_late(backward, reentrant, monkeypatch):
    monkeypatch.setattr(plain, "_WORTH_NARROWING", 1)
    data, head = torch.randn(100, 40, dtype=torch.float64, requires_grad=reentrant), linear(40)
    target = data.detach()[:, :3].sum(1)

    def closure():
        loss = F.mse_loss(checkpoint(head, data, use_reentrant=reentrant)[:, 0], target)
        if backward or reentrant:
            loss.backward()
        return loss

    optimizer = SpliceOptimizer(head, 20, start="weights")
    optimizer.solve(closure)
    optimizer.param_groups[0]["sparsity"] = 3
    result = optimizer.solve(closure)
    assert result.support.tolist() == [0, 1, 2] and result.loss < 1e-10


def test_a_second_branch_that_starts_at_zero_is_followed():
    data, extra = torch.randn(300, 12, dtype=torch.float64), torch.randn(300, 3).double()
    labels = torch.multinomial((data[:, :3] + 2 * extra).softmax(1), 1)[:, 0]
    head, branch = linear(12, 3), linear(3, 3, bias=False)
    nn.init.zeros_(branch.weight)
    optimizer, adam = (
        SpliceOptimizer(head, 1, per="row"),
        torch.optim.Adam(branch.parameters(), 0.3),
    )

    def closure():
        adam.zero_grad()
        loss = F.cross_entropy(head(data) + branch(extra), labels)
        loss.backward()
        return loss

    for _ in range(5):
        optimizer.step(closure)
        adam.step()
    found = optimizer.solve(closure).loss
    declared = HeadLoss(head, data, labels, "multinomial", offset=branch(extra).detach())
    assert found == approx(SpliceOptimizer(head, 1, per="row").solve(declared).loss)


def test_the_weights_keep_their_type_in_copies_and_after_an_error():
    class Own(nn.Parameter):
        pass

    head, copies = linear(8), []
    head.weight = Own(head.weight.data)

    def closure():
        copies.extend([copy.deepcopy(head), pickle.loads(pickle.dumps(head))])
        head(X)
        raise OSError

    with pytest.raises(OSError):
        SpliceOptimizer(head, 3).step(closure)
    assert (type(head.weight), type(head.bias)) == (Own, nn.Parameter)
    assert all(torch.equal(each(X), copies[0](X)) for each in copies)
    assert not torch.overrides.has_torch_function((copies[0].weight, copies[0].bias))

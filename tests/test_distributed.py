"""Rows spread over gloo processes on loopback. Each scenario runs in every rank."""

import copy
import datetime
import functools
import os
import pickle
import re

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from pytest import approx
from sharded_selection import weighted_selection
from support import TORCH_LOSSES, closure_for, correlated, flat, linear, problem_b
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard

from torchscope import HeadLoss, SpliceOptimizer, cross_validate, datasets, sparsity_path


def shard(group, *arrays, equal=False, cut=None):
    """This rank's rows. The shards are contiguous, and unequal unless `equal`.

    With `cut`, rank 0 has so many rows, the last rank the rest, and any between them none.
    """
    if group is None:
        return arrays
    size, rows = dist.get_world_size(), len(arrays[0])
    edges = np.linspace(0, 1, size + 1) ** (1 if equal else 1.7) * rows
    if cut is not None:
        edges = np.array([0, *[cut] * (size - 1), rows])
    first, last = edges.round().astype(int)[dist.get_rank() :][:2]
    return [array[first:last] for array in arrays]


def solved(head, closure, group, sparsity, **options):
    result = SpliceOptimizer(head, sparsity, process_group=group, **options).solve(closure)
    return result.support.tolist(), result.loss, flat(head).tolist()


def head_loss(group, X, y, loss, sparsity, outputs=1, weights=None, cut=None, **options):
    head = linear(X.shape[1], outputs)
    X, y, weights = shard(group, X, y, np.ones(len(X)) if weights is None else weights, cut=cut)
    closure = HeadLoss(head, X, y, loss, l2=1e-2, sample_weight=weights)
    return solved(head, closure, group, sparsity, **options)


def squared(group):
    return head_loss(group, *correlated(0, 60, 40), "squared", 5, weights=np.arange(60.0))


def screened(group):
    return head_loss(group, *datasets.make_linear(1200, 1500, 20, snr=1)[:2], "squared", 8)


def one_class_in_a_shard(group):
    X, y = problem_b()
    return head_loss(group, X[y.argsort()], np.sort(y) > 0.5, "logistic", 3, search="paper")


def classes(group):
    X, Y = correlated(1, 90, 8, outputs=3)
    return head_loss(group, X, Y.argmax(1), "multinomial", 2, outputs=3, unit="column")


def custom(group):
    return head_loss(group, *problem_b(), F.smooth_l1_loss, 3, bounds=(-1, 2))


def collinear_outputs(group):
    """Nine outputs on float32 data, so all ranks must change to float64 together."""
    X, y, noise = problem_b(with_noise=True)
    X[:, 0] = X[:, 1] + 1e-4 * X[:, 7]
    Y = np.tile(y + 3 * X[:, 7] + noise, (9, 1)).T
    head, (X, Y) = linear(7, 9, dtype=torch.float32), shard(group, np.float32(X[:, :7]), Y, cut=0)
    optimizer = SpliceOptimizer(head, 4, unit="column", process_group=group, fused=False)
    result = optimizer.solve(HeadLoss(head, X, Y, "squared"))
    assert result.support.tolist() == [0, 1, 4, 6]
    return result.support.tolist(), round(result.loss, 2), []


def closure_scenario(group, kind, loss, wrap=False):
    X, y = correlated(2, 60, 12)
    head = model = linear(12)
    X, y = shard(group, torch.tensor(X), torch.tensor(y), equal=True)
    if not wrap:
        return solved(head, closure_for(kind, head, X, y, loss, 0.01), group, 3)
    if group is not None:
        model = torch.nn.parallel.DistributedDataParallel(head, gradient_as_bucket_view=True)

    def closure():
        value = F.mse_loss(model(X)[:, 0], y) + (kind == "opaque") * head.weight.pow(4).sum()
        value.backward()
        return value

    return solved(model, closure, group, 3)


def summed(group, kind, loss, cut, width=12):
    """A closure that weights its shard by its rows, so that the shard may be empty."""
    X, y = map(torch.tensor, correlated(3, 300, width))
    X, y = shard(group, X, (y > 0).double() if loss == "logistic" else y, cut=cut)
    head, size = linear(width), 1 if group is None else dist.get_world_size()

    def closure():
        weight = head.weight * 1 if kind == "opaque" else head.weight
        value = TORCH_LOSSES[loss](F.linear(X, weight, head.bias)[:, 0], y, reduction="sum")
        return value * size / 300 + 0.01 * weight.pow(4 if kind == "narrowed" else 2).sum()

    result = SpliceOptimizer(head, 3, process_group=group).solve(closure)
    assert result.structure == kind
    return result.support.tolist(), result.loss, flat(head).tolist()


def selection(group):
    head, (X, y, folds) = linear(8), shard(group, *problem_b(), np.arange(40) % 3)
    optimizer, closure = (
        SpliceOptimizer(head, 1, process_group=group),
        HeadLoss(head, X, y, "squared"),
    )
    criteria = sparsity_path(optimizer, closure, range(5)).criterion("bic")
    found = cross_validate(optimizer, closure, [2, 3], folds=folds)
    return found.result.support.tolist(), found.losses.sum().item(), list(criteria)


def stream(group, cut):
    X, y, _ = datasets.make_linear(300, 400, 4)
    head, (X, y) = linear(400), shard(group, (X + 30).float(), y, cut=cut)
    loader = list(zip(X.split(64), y.split(64), strict=True))
    return solved(head, HeadLoss.from_loader(head, loader, "squared", stream=True), group, 4)


SCENARIOS = {
    **{
        f.__name__: f for f in (squared, screened, one_class_in_a_shard, classes, custom, selection)
    },
    "collinear outputs": collinear_outputs,
    "plain": lambda group: closure_scenario(group, "plain", "squared"),
    "plain huber": lambda group: closure_scenario(group, "plain", "huber"),
    "opaque": lambda group: closure_scenario(group, "opaque", "squared"),
    "ddp": lambda group: closure_scenario(group, "plain", "squared", wrap=True),
    "ddp with a penalty": lambda group: closure_scenario(group, "opaque", "squared", wrap=True),
    "weighted selection": lambda group: weighted_selection(group, shard),
    "stream": lambda group: stream(group, 70),
    "empty stream": lambda group: stream(group, 0),
    "no rows first": lambda group: head_loss(group, *problem_b(), "squared", 3, cut=0),
    "no rows last": lambda group: head_loss(group, *problem_b(), F.huber_loss, 3, cut=40),
    "one row": lambda group: head_loss(group, *problem_b(), "huber", 3, cut=1),
    "empty closure": lambda group: summed(group, "head", "logistic", 0),
    "empty closure, any loss": lambda group: summed(group, "head", "huber", 300),
    "empty opaque closure": lambda group: summed(group, "opaque", "squared", 0),
    "one shard worth narrowing": lambda group: summed(group, "narrowed", "squared", 0, 1800),
}


def tall(group, cut, loss="squared", rows=10281, width=60, sparsity=50):
    X, y, _ = datasets.make_linear(rows, width, sparsity, snr=20)
    return head_loss(group, X, y > 0 if loss == "logistic" else y, loss, sparsity, cut=cut)


def many_outputs(group, cut):
    X, Y = correlated(4, 1500, 400, outputs=12, factors=1)
    return head_loss(group, X, Y, "squared", 2, outputs=12, per="row", cut=cut)


def sparse(group, cut):
    X, y, _ = datasets.make_linear(900, 1500, 3)
    head, (X, y) = linear(1500), shard(group, X * (X.abs() > 1.5), y, cut=cut)
    return solved(head, HeadLoss(head, X.to_sparse(), y, "squared"), group, 3)


# A tiny shard lies below every size threshold, and these problems as a whole lie above them.
LARGE = {
    "nearly equal": lambda group: tall(group, 5140),
    "tall": lambda group: tall(group, 3),
    "tall, logistic": lambda group: tall(group, 10279, "logistic", sparsity=30),
    "wide": lambda group: tall(group, 2, rows=900, width=5000, sparsity=8),
    "wide, no rows": lambda group: tall(group, 900, "logistic", 900, 5000, 4),
    "sparse, no rows": lambda group: sparse(group, 0),
    "many outputs": lambda group: many_outputs(group, 5),
}


def differences(group):
    """The error that each rank gets when rank 1 alone differs in some way."""
    odd, (X, y) = dist.get_rank() == 1, shard(group, *map(torch.tensor, problem_b()))

    def attempt(head=None, data=X, closure=None, prepare=None, sparsity=3, **options):
        head = head or linear(8)
        optimizer = SpliceOptimizer(head, sparsity, process_group=group, **options)
        loss = HeadLoss(head, data, y, "squared") if closure is None else lambda: closure(head)
        if prepare:
            prepare(head, optimizer, loss)
        before = flat(head)
        with pytest.raises((ValueError, RuntimeError)) as error:
            optimizer.solve(loss)
        assert torch.equal(flat(head), before)
        return str(error.value)

    def load(head, optimizer, loss):
        early = copy.deepcopy(optimizer.state_dict())
        optimizer.step(loss)
        if odd:
            optimizer.load_state_dict(early)

    def nudge(head, optimizer, loss):
        optimizer.step(loss)
        head.bias.data += odd

    def spoil(head, optimizer, loss):
        optimizer.param_groups[0]["sparsity"] = -1 if odd else 3

    def mixed(head):
        data = X.float() if odd else X
        return F.mse_loss((data * head.weight).sum(1), y)

    return {
        "differ in seed": attempt(seed=int(odd)),
        "differ in sparsity": attempt(sparsity=3 + odd),
        "differ in unit": attempt(unit=[0, 1, 2, 3, 4, 5, 6, 7 - odd]),
        "dtype of X": attempt(data=X.float() if odd else X),
        "dtype of params": attempt(linear(8, dtype=torch.float32 if odd else X.dtype)),
        "checkpoint": attempt(prepare=load),
        "differ in the weights": attempt(prepare=nudge),
        "differ in the features": attempt(closure=mixed),
        "closure's loss": attempt(closure=lambda h: h(X).sum().to(torch.half if odd else X.dtype)),
        "sparsity=-1|other rank": attempt(prepare=spoil),
    }


def refusals(group):
    head, (X, y) = linear(8), shard(group, *map(torch.tensor, problem_b()))
    replicated = torch.nn.parallel.DistributedDataParallel(head, static_graph=True)
    with pytest.raises(ValueError, match="process_group=None"):
        SpliceOptimizer(replicated, 3).step(HeadLoss(replicated, X, y, "squared"))
    optimizer = SpliceOptimizer(replicated, 3, process_group=group)
    folds = np.arange(len(X) + (dist.get_rank() == 1)) % 2
    with pytest.raises((ValueError, RuntimeError), match=r"folds|other rank"):
        cross_validate(optimizer, HeadLoss(head, X, y, "squared"), [2, 3], folds=folds)
    with pytest.raises(TypeError, match="DTensor"):
        SpliceOptimizer(fully_shard(linear(8, 4), mesh=DeviceMesh.from_group(group, "cpu")), 3)
    with pytest.raises(ValueError, match="static_graph=True"):
        optimizer.solve(lambda: F.mse_loss(replicated(X)[:, 0], y))
    assert optimizer.solve(HeadLoss(replicated, X, y, "squared")).support.tolist() == [1, 4, 6]
    # The module still averages its gradients for any other optimizer.
    for _ in range(2):
        replicated.zero_grad()
        replicated(X).sum().backward()
    return head.bias.grad.item()


def failures(group):
    """What each rank sees when rank 1 fails at one call or another, and the answer afterwards."""
    X, y = shard(group, *map(torch.tensor, problem_b()))
    seen = []
    for failing_call in (1, 3, 5):
        model, calls = torch.nn.parallel.DistributedDataParallel(linear(8)), iter(range(1, 999))
        before, optimizer = flat(model), SpliceOptimizer(model, 3, process_group=group)

        def closure(model=model, calls=calls, failing_call=failing_call):
            if next(calls) == failing_call and dist.get_rank() == 1:
                raise OSError("disk")
            return F.mse_loss(model(X)[:, 0], y)

        with pytest.raises((OSError, RuntimeError)) as error:
            optimizer.step(closure)
        restored = torch.equal(flat(model), before)
        seen.append((str(error.value), restored, optimizer.solve(closure).support.tolist()))
    with pytest.raises(ValueError, match="process_group"):
        SpliceOptimizer(model, 3).step(closure)
    return seen


def clocks(group):
    head, (X, y) = linear(40), shard(group, *correlated(0, 60, 40))
    optimizer = SpliceOptimizer(head, 5, search="thorough", process_group=group)
    head, optimizer = pickle.loads(pickle.dumps(copy.deepcopy((head, optimizer))))
    result = optimizer.solve(HeadLoss(head, X, y, "squared"), max_time=dist.get_rank() * 1e3)
    return result.status, result.loss


def crash(group):
    """Rank 1 dies outright. Any other outcome than an error here fails the whole worker."""
    head, (X, y) = linear(8), shard(group, *problem_b())
    if dist.get_rank() == 1:
        os._exit(0)
    with pytest.raises(RuntimeError, match="rank"):
        solved(head, HeadLoss(head, X, y, "squared"), group, 3)


# Three ranks on two cores mostly wait, so they get every third scenario.
NAMES = {2: list(SCENARIOS), 3: list(SCENARIOS)[::3]}


def worker(rank, size, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, size, rank)
    found = {name: SCENARIOS[name](dist.group.WORLD) for name in NAMES[size]}
    found |= {
        run.__name__: run(dist.group.WORLD) for run in (failures, clocks, differences, refusals)
    }
    if size == 2:
        found |= {name: run(dist.group.WORLD) for name, run in LARGE.items()}
    (folder / f"{rank}.pkl").write_bytes(pickle.dumps(found))
    dist.barrier()
    crash(dist.group.WORLD)
    os._exit(0)


@functools.cache
def findings(size, base):
    folder = base / f"ranks-{size}"
    folder.mkdir()
    torch.multiprocessing.spawn(worker, (size, folder), size)
    return [pickle.loads((folder / f"{rank}.pkl").read_bytes()) for rank in range(size)]


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, tmp_path_factory):
    return findings(request.param, tmp_path_factory.getbasetemp())


@pytest.mark.parametrize(("size", "name"), [(size, name) for size in NAMES for name in NAMES[size]])
def test_all_ranks_end_with_the_single_process_answer(tmp_path_factory, without_kernel, size, name):
    """Ranks use torch's engine. The kernel would give softmax biases that differ by a constant."""
    assert_single_process_answer(findings(size, tmp_path_factory.getbasetemp()), name)


@pytest.mark.parametrize("name", LARGE)
def test_shards_on_both_sides_of_the_size_thresholds(tmp_path_factory, name):
    assert_single_process_answer(findings(2, tmp_path_factory.getbasetemp()), name)


def assert_single_process_answer(ranks, name):
    assert all(found[name] == ranks[0][name] for found in ranks)
    (support, loss, weights), expected = ranks[0][name], (SCENARIOS | LARGE)[name](None)
    assert support == expected[0] and loss == approx(expected[1])
    assert weights == approx(expected[2], abs=1e-5)


def test_a_failing_rank_gives_the_others_an_error(ranks):
    for rank, found in enumerate(ranks):
        for message, restored, support in found["failures"]:
            assert ("disk" if rank == 1 else "other rank(s)") in message
            assert restored and support == [1, 4, 6]


def test_ranks_that_differ_are_told_how(ranks):
    for found in ranks:
        for expected, message in found["differences"].items():
            assert re.search(expected, message)


def test_a_static_graph_is_left_as_it_was(ranks):
    assert [found["refusals"] for found in ranks] == approx([40 / len(ranks)] * len(ranks))


def test_one_clock_stops_all_ranks(ranks):
    assert len({found["clocks"] for found in ranks}) == 1
    assert "time limit" in ranks[0]["clocks"][0]

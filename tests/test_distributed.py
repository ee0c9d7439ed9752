"""Rows spread over gloo processes on loopback. Each scenario runs in every rank."""

import copy
import datetime
import os
import pickle

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from pytest import approx
from support import closure_for, correlated, flat, linear, problem_b

from torchscope import HeadLoss, SpliceOptimizer, cross_validate, datasets, sparsity_path


def shard(group, *arrays, equal=False):
    """This rank's rows. The shards are contiguous, and unequal unless `equal`."""
    if group is None:
        return arrays
    edges = np.linspace(0, 1, dist.get_world_size() + 1) ** (1 if equal else 1.7) * len(arrays[0])
    first, last = edges.round().astype(int)[dist.get_rank() :][:2]
    return [array[first:last] for array in arrays]


def solved(head, closure, group, sparsity, **options):
    result = SpliceOptimizer(head, sparsity, process_group=group, **options).solve(closure)
    return result.support.tolist(), result.loss, flat(head).tolist()


def head_loss(group, X, y, loss, sparsity, outputs=1, weights=None, **options):
    head = linear(X.shape[1], outputs)
    X, y, weights = shard(group, X, y, np.ones(len(X)) if weights is None else weights)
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


def selection(group):
    head, (X, y, folds) = linear(8), shard(group, *problem_b(), np.arange(40) % 3)
    optimizer, closure = (
        SpliceOptimizer(head, 1, process_group=group),
        HeadLoss(head, X, y, "squared"),
    )
    criteria = sparsity_path(optimizer, closure, range(5)).criterion("bic")
    found = cross_validate(optimizer, closure, [2, 3], folds=folds)
    return found.result.support.tolist(), found.losses.sum().item(), list(criteria)


SCENARIOS = {
    **{
        f.__name__: f for f in (squared, screened, one_class_in_a_shard, classes, custom, selection)
    },
    "plain": lambda group: closure_scenario(group, "plain", "squared"),
    "plain huber": lambda group: closure_scenario(group, "plain", "huber"),
    "opaque": lambda group: closure_scenario(group, "opaque", "squared"),
    "ddp": lambda group: closure_scenario(group, "plain", "squared", wrap=True),
    "ddp with a penalty": lambda group: closure_scenario(group, "opaque", "squared", wrap=True),
}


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


def worker(rank, size, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, size, rank)
    found = {name: run(dist.group.WORLD) for name, run in SCENARIOS.items()}
    found |= {run.__name__: run(dist.group.WORLD) for run in (failures, clocks)}
    (folder / f"{rank}.pkl").write_bytes(pickle.dumps(found))
    dist.barrier()
    crash(dist.group.WORLD)
    os._exit(0)


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(worker, (request.param, folder), request.param)
    return [pickle.loads((folder / f"{rank}.pkl").read_bytes()) for rank in range(request.param)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_all_ranks_end_with_the_single_process_answer(ranks, name):
    assert all(found[name] == ranks[0][name] for found in ranks)
    (support, loss, weights), expected = ranks[0][name], SCENARIOS[name](None)
    assert support == expected[0] and loss == approx(expected[1])
    assert weights == approx(expected[2], abs=1e-5)


def test_a_failing_rank_gives_the_others_an_error(ranks):
    for rank, found in enumerate(ranks):
        for message, restored, support in found["failures"]:
            assert ("disk" if rank == 1 else "other rank(s)") in message
            assert restored and support == [1, 4, 6]


def test_one_clock_stops_all_ranks(ranks):
    assert len({found["clocks"] for found in ranks}) == 1
    assert "time limit" in ranks[0]["clocks"][0]

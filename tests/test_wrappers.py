"""Closures that run DistributedDataParallel or FSDP modules, in two gloo processes on loopback."""

import datetime
import os
import pickle
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from pytest import approx
from support import closure_for, flat, linear, problem_b
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torchscope import SpliceOptimizer
from torchscope.estimators import SparseRegressor

X, y = map(torch.tensor, problem_b())


def wrapped(wrapper):
    head = linear(8)
    model = nn.Sequential(nn.BatchNorm1d(8, dtype=X.dtype).eval(), head)
    if wrapper == "ddp":
        return head, nn.parallel.DistributedDataParallel(model)
    mesh = init_device_mesh("cpu", (2,))
    return head, fully_shard(model, mesh=mesh, ignored_params=set(head.parameters()))


def failure(rank, wrapper, place, failing_step, steps_per_epoch):
    """The error of this rank when rank 1 fails before or after the forward pass."""
    head, model = wrapped(wrapper)
    optimizer = SpliceOptimizer(
        head, 3, steps_per_epoch=steps_per_epoch, process_group=dist.group.WORLD
    )

    def closure():
        if (rank, step, place) == (1, failing_step, "before"):
            raise OSError("a bad sample")
        loss = F.mse_loss(model(X[rank::2])[:, 0], y[rank::2])
        if (rank, step, place) == (1, failing_step, "after"):
            raise OSError("a bad sample")
        loss.backward()
        return loss

    for step in range(3):
        try:
            optimizer.step(closure)
        except (OSError, RuntimeError) as error:
            return step, str(error)
    return None


def warnings_of(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    return sum("process_group=None" in str(each.message) for each in caught)


def without_group(rank):
    alone, head = [dist.new_group([each]) for each in range(2)][rank], linear(8)
    closure = closure_for("plain", head, X, y)
    fits = [
        lambda: SpliceOptimizer(head, 3).solve(closure),
        lambda: SpliceOptimizer(head, 3, steps_per_epoch=2).step(closure),
        lambda: SpliceOptimizer(head, 3, process_group=alone).solve(closure),
        lambda: SparseRegressor(3).fit(X.numpy(), y.numpy()),
    ]
    return [warnings_of(fit) for fit in fits]


def with_options(kind, group=None, rows=slice(None)):
    head = linear(8)
    bounds = -torch.arange(8.0) / 10, None
    optimizer = SpliceOptimizer(head, 3, weight_decay=0.5, bounds=bounds, process_group=group)
    loss = optimizer.solve(closure_for(kind, head, X[rows], y[rows], l2=0.1)).loss
    return [loss, *flat(head).tolist()]


FAILURES = [
    (wrapper, place, step, steps_per_epoch)
    for wrapper in ("ddp", "fsdp")
    for place in ("before", "after")
    for step in (0, 2)
    for steps_per_epoch in (None, 4)
]


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.path.exists("/sys/class/net/lo") else "lo0"
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=30), 2, rank
    )
    found = {case: failure(rank, *case) for case in FAILURES}
    found["warnings"] = without_group(rank)
    for kind in ("head", "plain", "opaque"):
        found[kind] = with_options(kind, dist.group.WORLD, slice(rank, None, 2))
    (folder / f"{rank}.pkl").write_bytes(pickle.dumps(found))
    dist.barrier()
    os._exit(0)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wrappers")
    torch.multiprocessing.spawn(worker, (folder,), 2)
    return [pickle.loads((folder / f"{rank}.pkl").read_bytes()) for rank in range(2)]


@pytest.mark.parametrize("case", FAILURES, ids=str)
def test_one_ranks_error_raises_on_all_in_the_same_step(ranks, case):
    (step, message), failed = (found[case] for found in ranks)
    assert step == case[2] and "other rank(s)" in message
    assert failed == (step, "a bad sample")


def test_a_forgotten_process_group_gets_one_warning(ranks):
    assert [found["warnings"] for found in ranks] == [[1, 1, 0, 0]] * 2


def test_weight_decay_and_tensor_bounds_give_the_single_process_answer(ranks, kind):
    assert ranks[0][kind] == ranks[1][kind] == approx(with_options(kind), abs=1e-5)

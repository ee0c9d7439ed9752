"""The bytes that each rank hands to all_reduce in a step, with two gloo processes on loopback."""

import argparse
import os
import tempfile
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from common import header, row, synthetic

from torchscope import HeadLoss, SpliceOptimizer

# n, p, s and the number of outputs.
SHAPES = [
    (4000, 10_000, 20, 1),
    (40_000, 10_000, 20, 1),
    (4000, 100_000, 20, 1),
    (4000, 10_000, 100, 1),
    (4000, 2000, 5, 10),
    (4000, 2000, 5, 100),
]


def measure(rank, shape, kind):
    problem, _ = synthetic(*shape[:3], "logistic", dtype=torch.float32)
    y = problem.y[:, None]
    if shape[3] > 1:
        noise = torch.randn(shape[0], shape[3], generator=torch.Generator().manual_seed(0))
        columns = problem.X[:, : 15 * shape[3] : 3].view(shape[0], shape[3], -1)
        y = (columns.sum(2) + noise > 0).float()
    X, y, l2 = problem.X.chunk(2)[rank], y.chunk(2)[rank], problem.l2 / shape[3]
    head = torch.nn.Linear(shape[1], shape[3])
    optimizer = SpliceOptimizer(head, shape[2], per="row", process_group=dist.group.WORLD)

    def plain():
        loss = F.binary_cross_entropy_with_logits(head(X), y)
        return loss + l2 / 2 * head.weight.square().sum()

    closure = HeadLoss(head, X, y, "logistic", l2=l2) if kind == "HeadLoss" else plain
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        steps = optimizer.solve(closure, progress=False).steps
    sizes = [call.args[0].nbytes for call in spy.call_args_list]
    return steps, f"{sum(sizes) / steps / 1e6:.2f}", round(len(sizes) / steps)


def work(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    if rank == 0:
        header(
            "n x p, s, outputs (float32, logistic)",
            "through",
            "steps",
            "MB a step",
            "messages a step",
        )
    for shape in SHAPES:
        for kind in ("HeadLoss", "plain closure"):
            cells = measure(rank, shape, kind)
            if rank == 0:
                row("{} x {}, {}, {}".format(*shape), kind, *cells)
    dist.destroy_process_group()


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (folder,), nprocs=2)

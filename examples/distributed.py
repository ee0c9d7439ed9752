"""Rows spread over processes. Run: torchrun --nproc-per-node 2 examples/distributed.py"""

import os

import torch
import torch.distributed as dist

import torchscope

# One GPU for each process, if there are enough.
on_gpu = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpu else "cpu")
if on_gpu:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if on_gpu else "gloo")

# Each rank has its own rows, and the shards may differ in size.
torch.manual_seed(dist.get_rank())
X = torch.randn(500 + 100 * dist.get_rank(), 2000, device=device)
y = torch.bernoulli((2 * X[:, [3, 141, 592, 653]].sum(1)).sigmoid())

head = torch.nn.Linear(2000, 1, device=device)
optimizer = torchscope.SpliceOptimizer(head, sparsity=4, process_group=dist.group.WORLD)
result = optimizer.solve(torchscope.HeadLoss(head, X, y, "logistic", l2=1e-3), progress=False)

print(
    f"rank {dist.get_rank()}: columns {result.support.tolist()}, loss {result.loss:.6f}\n", end=""
)
dist.destroy_process_group()

"""The mini-batch loop against Adam with top-k and against gradual magnitude pruning.

All three see the same shuffled batches for the same number of epochs. Each peer is run at several
rates with a cosine schedule, and the best final loss is reported. The excess is over the loss of
the full-batch fit. An epoch's time includes slicing the batches out of X, the same for all.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import common
import numpy as np
import torch
import torch.nn.functional as F

import torchscope

RATES = (3e-3, 1e-2, 3e-2, 1e-1, 3e-1)


@dataclass
class Case:
    name: str
    X: torch.Tensor
    y: torch.Tensor
    #: For each output.
    sparsity: int
    l2: float
    epochs: int
    batch: int = 128
    outputs: int = 1

    @property
    def steps(self):
        return math.ceil(len(self.X) / self.batch)

    def head(self):
        torch.manual_seed(0)
        return torch.nn.Linear(self.X.shape[1], self.outputs, device=self.X.device)

    def loss(self, head, rows=slice(None)):
        """Without the ridge, which every optimizer is given as `weight_decay`."""
        outputs, y = head(self.X[rows]), self.y[rows]
        if self.outputs == 1:
            return F.binary_cross_entropy_with_logits(outputs[:, 0], y)
        return F.cross_entropy(outputs, y)

    def train(self, head, optimizer, after_step=lambda step: None, seed=0):
        """The final loss, and the seconds of an epoch without `after_step`."""

        def take_step(rows):
            optimizer.zero_grad()
            self.loss(head, rows).backward()
            optimizer.step()

        generator, seconds = torch.Generator().manual_seed(seed), 0.0
        for epoch in range(self.epochs):
            order = torch.randperm(len(self.X), generator=generator).to(self.X.device)
            for step, rows in enumerate(order.split(self.batch), epoch * self.steps + 1):
                seconds += common.timed(take_step, rows)[0]
                after_step(step)
        assert (head.weight.count_nonzero(1) <= self.sparsity).all(), "the budget is broken"
        with torch.no_grad():
            ridge = self.l2 / 2 * head.weight.square().sum()
            return (self.loss(head) + ridge).item(), seconds / self.epochs


def full_batch(case):
    head = case.head()
    loss = "logistic" if case.outputs == 1 else "multinomial"
    closure = torchscope.HeadLoss(head, case.X, case.y, loss, l2=case.l2)
    return torchscope.SpliceOptimizer(head, case.sparsity, per="row").solve(closure).loss


def spliced(case, seed):
    head = case.head()
    options = {"per": "row", "steps_per_epoch": case.steps, "weight_decay": case.l2}
    return case.train(head, torchscope.SpliceOptimizer(head, case.sparsity, **options), seed=seed)


def top_k(case, step):
    """Dense for one epoch, then only the largest weights after every step."""
    return case.X.shape[1] if step < case.steps else case.sparsity


def gradual(case, step):
    """Zhu and Gupta's cubic schedule, over the first three quarters of the steps."""
    left = max(0.0, 1 - step / (0.75 * case.steps * case.epochs))
    return case.sparsity + round((case.X.shape[1] - case.sparsity) * left**3)


def pruned_adam(case, rate, allowed):
    head = case.head()
    adam = torch.optim.Adam(
        [{"params": head.weight, "weight_decay": case.l2}, {"params": head.bias}], rate
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, case.steps * case.epochs)
    mask = torch.ones_like(head.weight)

    @torch.no_grad()
    def prune(step):
        schedule.step()
        if allowed is gradual:
            # What it has pruned stays pruned.
            head.weight.mul_(mask)
        largest = head.weight.abs().topk(allowed(case, step), sorted=False).indices
        head.weight.mul_(mask.zero_().scatter_(1, largest, 1.0))

    return case.train(head, adam, prune)


def cases(folder, device):
    X, y, _ = torchscope.datasets.make_logistic(20000, 2000, 20, dtype=torch.float32)
    yield Case("20000 x 2000, planted", X.to(device), y.to(device), 20, 1e-3, 5, batch=256)
    stored = np.load(Path(folder) / "minilm_probes.npz")
    X = common.standardised(torch.tensor(stored["X"]).float()).to(device)
    topic = torch.tensor(stored["y"]).long().to(device)
    yield Case("MiniLM, even topics", X, (topic % 2 == 0).float(), 20, 1e-3, 8)
    yield Case("MiniLM, topic 2", X, (topic == 2).float(), 20, 1e-2, 8)
    yield Case("MiniLM, topic 4", X, (topic == 4).float(), 20, 1e-3, 8)
    yield Case("MiniLM, 26 topics", X, topic, 10, 1e-3, 10, outputs=26)


def main():
    arguments = common.parser(__doc__, data=True)
    arguments.add_argument("--rates", type=float, nargs="+", default=RATES)
    arguments.add_argument("--shuffles", type=int, default=3, help="of our own runs")
    options = arguments.parse_args()
    common.warm_up(options.device)
    common.header(
        "data", "s", "l2", "epochs", "full batch", "excess: ours, by shuffle", "Adam, top-k (rate)",
        "gradual pruning (rate)", "our epoch, s", "over Adam's",
    )  # fmt: skip
    for case in cases(options.data, options.device):
        best, peers, adam = full_batch(case), [], []
        losses, times = zip(*(spliced(case, seed) for seed in range(options.shuffles)), strict=True)
        seconds = np.median(times)
        for allowed in (top_k, gradual):
            runs = {rate: pruned_adam(case, rate, allowed) for rate in options.rates}
            rate = min(runs, key=runs.get)
            peers.append(f"{runs[rate][0] / best - 1:+.1%} ({rate:g})")
            adam += [run[1] for run in runs.values()]
        common.row(
            case.name, case.sparsity, case.l2, case.epochs, f"{best:.4f}",
            " ".join(f"{loss / best - 1:+.1%}" for loss in losses), *peers,
            f"{seconds:.2f}", f"{seconds / np.median(adam):.1f}",
        )  # fmt: skip


if __name__ == "__main__":
    main()

"""Streams: passes and loss beside the fit in memory, and a stream larger than the memory."""

import math
from unittest import mock

import torch
import torch.nn.functional as F
from common import header, load, parser, peak_memory, row, standardised, synthetic, timed, warm_up
from torch.utils.data import DataLoader, TensorDataset

from torchscope import HeadLoss, SpliceOptimizer, datasets, sparsity_path
from torchscope._optimizer.sources import passes

#: The real data sets with over 100 rows and over 64 columns, which are all that a stream may lack.
REAL = {
    "tecator": ("squared", (3, 5, 8, 12)),
    "ames": ("squared", (10, 20, 30, 40)),
    "trim32": ("squared", (3, 6, 10, 15)),
    "prostate_ge": ("logistic", (3, 8)),
    "basehock": ("logistic", (10, 20, 30, 50)),
    "madelon": ("logistic", (5, 15)),
    "dna": ("multinomial", (5, 12)),
    "tissue": ("multinomial", (3, 6)),
}


class Shuffled:
    """Batches in a new order each time. It counts its passes."""

    def __init__(self, X, y):
        self.X, self.y, self.passes = X, y, 0

    def __iter__(self):
        self.passes += 1
        for rows in torch.randperm(len(self.X)).split(256):
            yield self.X[rows], self.y[rows]


class Generated:
    """The paper's design, of any height, at the price of a copy for each batch.

    Each batch is another window of columns on one block of rows. So neighbouring columns have the
    correlation 0.6, and no two rows are alike.
    """

    SIZE, STRIDE = 250, 13

    def __init__(self, rows, width, sparsity):
        self.count, self.width, self.passes = rows // self.SIZE, width, 0
        spare = self.STRIDE * self.count
        self.block = datasets.make_linear(self.SIZE, width + spare, 0, dtype=torch.float32)[0]
        generator = torch.Generator().manual_seed(0)
        self.truth = torch.randperm(width, generator=generator)[:sparsity].sort().values
        self.signs = torch.randn(sparsity, generator=generator).sign()
        self.noise = torch.randn(self.count, self.SIZE, generator=generator) * (sparsity / 6) ** 0.5

    def __iter__(self):
        self.passes += 1
        X = torch.empty(self.SIZE, self.width)
        for number in torch.randperm(self.count).tolist():
            X.copy_(self.block.narrow(1, self.STRIDE * number, self.width))
            yield X, X[:, self.truth] @ self.signs + self.noise[number]


def compare(name, X, y, loss, sizes, device, outputs=1, **options):
    """One size, or a path over several, of which the worst ratio is shown."""
    head, loader = torch.nn.Linear(X.shape[1], outputs, device=device), Shuffled(X, y)
    l2 = 0.0 if loss == "squared" else 1e-3

    def losses(closure):
        optimizer = SpliceOptimizer(head, sizes[0], **options)
        if len(sizes) == 1:
            return [optimizer.solve(closure, progress=False).loss]
        return [
            fit.loss for fit in sparsity_path(optimizer, closure, sizes, progress=False).results
        ]

    held = losses(HeadLoss(head, X, y, loss, l2=l2))
    stream = losses(HeadLoss.from_loader(head, loader, loss, l2=l2, stream=True, progress=False))
    worst = max(mine / other for mine, other in zip(stream, held, strict=True))
    shown = sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
    row(name, shown, loader.passes, f"{worst:.4f}")


def paper(options):
    header("the paper's design", "sparsity", "passes", "loss / in memory")
    for shape in ((2000, 5000, 10), (2500, 5000, 50), (500, 5000, 20)):
        for loss in ("squared", "logistic"):
            problem = synthetic(*shape, loss, dtype=torch.float32)[0]
            name = f"{shape[0]} x {shape[1]}, {loss}"
            compare(name, problem.X, problem.y, loss, [problem.sparsity], options.device)
            if problem.sparsity == 10:
                compare(name, problem.X, problem.y, loss, range(1, 21), options.device)


def activations(options):
    X, y = load(options.data, "minilm_probes")
    X, device = standardised(X.float()), options.device
    header("activations, 4000 x 9216", "sparsity", "passes", "loss / in memory")
    for topic, size in zip(range(0, 26, 3), [5, 10, 20, 50] * 3, strict=False):
        compare(f"topic {topic} against the rest", X, y == topic, "logistic", [size], device)
    compare("topic 3 against the rest", X, y == 3, "logistic", range(1, 21), device)
    compare("26 topics, per='row'", X, y, "multinomial", [5], device, 26, per="row")
    compare("26 topics, unit='column'", X, y, "multinomial", [30], device, 26, unit="column")


def real(options):
    header("real data", "sparsity", "passes", "loss / in memory")
    for name, (loss, sizes) in REAL.items():
        X, y = (part.float() for part in load(options.data, name))
        X = X if loss == "squared" else standardised(X)
        classes = {"outputs": int(y.max()) + 1, "unit": "column"} if loss == "multinomial" else {}
        for size in sizes:
            compare(name, X, y, loss, [size], options.device, **classes)


def tall(options):
    """The real data with no more columns than a stream of millions of rows would be given."""
    with mock.patch.multiple(passes, _ENTRIES=0, _LEAST_HARD_ENTRIES=0):
        real(options)


def large(options, rows=200_000, width=50_000, sparsity=20):
    import resource

    loader, head = (
        Generated(rows, width, sparsity),
        torch.nn.Linear(width, 1, device=options.device),
    )
    closure = HeadLoss.from_loader(head, loader, "squared", stream=True, progress=False)
    seconds, result = timed(SpliceOptimizer(head, sparsity).solve, closure, progress=False)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = int(torch.isin(result.support.cpu(), loader.truth).sum())
    header("stream", "passes", "seconds", "the process's peak, GB", "true columns", "loss / noise")
    name = f"{rows} x {width}, {4 * rows * width / 1e9:.0f} GB"
    cells = f"{seconds:.0f}", f"{peak / 1e9:.2f}", f"{found} of {sparsity}"
    row(name, loader.passes, *cells, f"{result.loss / loader.noise.square().mean():.4f}")


def summed(options):
    X, y, _ = datasets.make_logistic(17_000, 2000, 20, magnitude=0.5, dtype=torch.float32)
    header("a closure that sums over a shuffled loader", "calls", "loss / HeadLoss's")
    for rows in (16_700, 16_800):
        head = torch.nn.Linear(2000, 1, device=options.device)
        loader = DataLoader(TensorDataset(X[:rows], y[:rows, None]), 256, shuffle=True)

        def closure(head=head, loader=loader, rows=rows):
            total = 0.0
            for batch in loader:
                inputs, labels = (part.to(options.device) for part in batch)
                loss = F.binary_cross_entropy_with_logits(head(inputs), labels, reduction="sum")
                (loss / rows).backward()
                total += loss.detach() / rows
            return total

        result = SpliceOptimizer(head, 20).solve(closure, progress=False)
        held = SpliceOptimizer(head, 20).solve(HeadLoss(head, X[:rows], y[:rows], "logistic"))
        name = f"{rows} x 2000 = 2^{math.log2(rows * 2000):.3f}"
        row(name, result.evaluations, f"{result.loss / held.loss:.4f}")


def collected(options):
    header("from_loader without stream, 1 GB", "peak / X")
    source, head = Generated(25_000, 10_000, 5), torch.nn.Linear(10_000, 1, device=options.device)

    class Sized(Generated):
        def __len__(self):
            return self.count

    for name, loader in (("with a length", Sized(25_000, 10_000, 5)), ("without", source)):
        peak = peak_memory(HeadLoss.from_loader, head, loader, "squared", progress=False)[1]
        row(name, f"{peak / 1e9:.2f}")


def main():
    # The large stream comes first, since a process's peak never falls.
    parts = {
        part.__name__: part for part in (large, paper, real, tall, activations, summed, collected)
    }
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    torch.manual_seed(0)
    warm_up(options.device)
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()

"""Kernel launches and host waits of float32 fits, counted on the tests' strict device."""

import argparse
import sys
from pathlib import Path

import torch
from common import header, row

from torchscope import HeadLoss, SpliceOptimizer, datasets


def many_outputs(outputs, loss, sparsity):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator)

    X, columns = normal(2000, 2000), normal(outputs, 2000).topk(sparsity).indices
    teacher = torch.zeros(outputs, 2000).scatter_(1, columns, 1.5 * normal(*columns.shape).sign())
    y = X @ teacher.T + normal(2000, outputs)
    if loss == "multinomial":
        y = torch.multinomial((X @ teacher.T).softmax(1), 1, generator=generator)[:, 0]
    return X, y, outputs, loss, sparsity


def works():
    def single(n, p, s, **options):
        return *datasets.make_linear(n, p, s, dtype=torch.float32, **options)[:2], 1, "squared", s

    yield "2000 x 50000, s=20, squared", single(2000, 50000, 20)
    for seed in range(5):
        name = f"100 x 2000, correlation 0.9, s=10, seed {seed}"
        yield name, single(100, 2000, 10, correlation=0.9, seed=seed)
    for outputs in (10, 100, 1000):
        yield f"2000 x 2000, {outputs} outputs, 10 a row", many_outputs(outputs, "squared", 10)
    for outputs in (10, 100):
        yield f"2000 x 2000, {outputs} classes, 5 a row", many_outputs(outputs, "multinomial", 5)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    import strict_device

    header("work", "launches", "host waits", "the CPU's support")
    for name, (X, y, outputs, loss, sparsity) in works():
        supports = []
        for device in ("cpu", strict_device.DEVICE):
            head, data = (
                torch.nn.Linear(X.shape[1], outputs).to(device),
                (X.to(device), y.to(device)),
            )
            with strict_device.counting() as counts:
                closure = HeadLoss(head, *data, loss, l2=1e-3 * (loss != "squared"))
                result = SpliceOptimizer(head, sparsity, per="row").solve(closure, progress=False)
            supports.append(result.support.cpu())
        row(name, counts.launches, counts.waits, "yes" if torch.equal(*supports) else "no")


if __name__ == "__main__":
    main()

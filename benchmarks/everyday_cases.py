"""The cases of everyday.py, and their data."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse
import torch


@dataclass(frozen=True)
class Case:
    #: (rows, columns, true size) of planted data, or the name of a real data set.
    data: tuple[int, int, int] | str
    loss: str
    #: A size, the sizes of a path or of folds, or an estimator's rule for choosing one.
    sparsity: int | range | str
    #: One fit through a `HeadLoss` ("head") or a "plain" or "opaque" closure; or else "path",
    #: "folds" or "estimator".
    way: str = "head"
    l2: float = 0.0
    outputs: int = 1
    #: The correlation of neighbouring columns.
    rho: float = 0.5
    #: The share of non-zero entries, if X is a sparse matrix.
    density: float | None = None
    #: The number of neighbouring columns that enter and leave together.
    group: int = 1
    #: These go to `SpliceOptimizer` if they are given.
    per: str | None = None
    unit: str | None = None
    bounds: tuple | None = None

    @property
    def real(self):
        return isinstance(self.data, str)

    @property
    def chooses_size(self):
        return self.way in ("folds", "estimator")

    def scaled(self, factor):
        """The case with `factor` times the rows and columns, and still room for its support."""
        if self.real:
            return self
        n, p, true = self.data
        largest = max(self.sparsity) if isinstance(self.sparsity, range) else self.sparsity
        least = 2 * max(largest * self.group, true)
        n, p = (max(round(length * factor), min(length, least)) for length in (n, p))
        return replace(self, data=(n, p, true))

    def load(self, folder, seed):
        """X and y. Real data is standardised float64, and does not depend on the seed."""
        if not self.real:
            return _planted(self, seed)
        stored = np.load(Path(folder) / f"{self.data}.npz")
        X, y = stored["X"].astype(float), torch.tensor(stored["y"])
        X = torch.tensor((X - X.mean(0)) / X.std(0))
        return X, y if self.loss == "multinomial" else y.double()


def _planted(case, seed):
    """Float32 columns with AR(1) correlation, or a SciPy matrix, and targets that suit the loss."""
    (n, p, true), outputs = case.data, case.outputs
    torch.manual_seed(seed)
    W = torch.zeros(outputs, p)
    for row in W:
        row[torch.randperm(p)[:true]] = (torch.rand(true) + 0.5) * torch.randn(true).sign()
    if case.density:
        X = scipy.sparse.random(n, p, case.density, "csr", np.float32, np.random.default_rng(seed))
        z = torch.tensor(X @ W.T.numpy())
    else:
        X = torch.randn(p, n)
        for j in range(1, p):
            X[j].mul_((1 - case.rho**2) ** 0.5).add_(X[j - 1], alpha=case.rho)
        X = X.T.contiguous()
        z = X @ W.T
    z, waiting = 1.5 * z / z.std(), torch.empty(n, outputs).exponential_()
    if case.loss == "multinomial":
        return X, torch.multinomial(z.softmax(1), 1)[:, 0]
    draw = {
        "logistic": lambda: torch.bernoulli((1.5 * z).sigmoid()),
        "poisson": lambda: torch.poisson((z / 2).exp()),
        "gamma": lambda: (z / 2).exp() * waiting + 1e-3,
        "cox": lambda: torch.cat([waiting / z.exp(), (torch.rand(n, 1) < 0.7).float()], 1),
    }.get(case.loss, lambda: z + torch.randn(n, outputs))
    return X, draw().squeeze(1)


EVERYDAY = {
    "tiny": Case((100, 20, 4), "squared", 4),
    "squared": Case((2000, 1000, 10), "squared", 10),
    "squared plain": Case((500, 2000, 10), "squared", 10, way="plain"),
    "squared opaque": Case((500, 2000, 10), "squared", 10, way="opaque"),
    "squared tall": Case((100_000, 50, 10), "squared", 10),
    "squared wide": Case((200, 20_000, 5), "squared", 5),
    "squared large": Case((20_000, 2000, 30), "squared", 30),
    "squared deep": Case((3000, 3000, 300), "squared", 300),
    "correlated": Case((3000, 3000, 50), "squared", 50, rho=0.9),
    "logistic": Case((5000, 1000, 20), "logistic", 20, l2=1e-3),
    "logistic, s too large": Case((5000, 1000, 20), "logistic", 60),
    "logistic opaque": Case((1000, 200, 10), "logistic", 10, way="opaque", l2=1e-3),
    "poisson": Case((2000, 500, 10), "poisson", 10),
    "gamma": Case((2000, 500, 10), "gamma", 10),
    "huber": Case((2000, 500, 10), "huber", 10),
    "cox": Case((1000, 500, 10), "cox", 10),
    "quantile": Case((1000, 200, 5), "quantile", 5, way="plain"),
    "classes by row": Case((3000, 500, 5), "multinomial", 5, outputs=10, per="row", l2=1e-3),
    "classes by column": Case(
        (3000, 500, 3), "multinomial", 25, outputs=10, unit="column", l2=1e-3
    ),
    "classes, one budget": Case((3000, 500, 5), "multinomial", 25, outputs=5, way="plain", l2=1e-3),
    "outputs by row": Case((1000, 500, 5), "squared", 5, outputs=50, per="row"),
    "outputs, one budget": Case((1000, 500, 5), "squared", 50, outputs=10),
    "labels by row": Case((1000, 300, 5), "logistic", 5, outputs=10, per="row", l2=1e-3),
    "groups": Case((1000, 1000, 10), "squared", 10, group=5),
    "groups logistic": Case((2000, 600, 10), "logistic", 8, group=4, l2=1e-3),
    "non-negative": Case((1000, 1000, 20), "squared", 15, bounds=(0, None)),
    "box": Case((1000, 500, 20), "logistic", 20, bounds=(-0.3, 0.3)),
    "sparse X": Case((10_000, 10_000, 30), "squared", 30, density=0.005),
    "path": Case((2000, 1000, 15), "squared", range(1, 31), way="path"),
    "path logistic": Case((2000, 500, 15), "logistic", range(1, 31), way="path"),
    "path madelon": Case("madelon", "logistic", range(1, 16), way="path", l2=1e-3),
    "path dna": Case(
        "dna", "multinomial", range(1, 13), way="path", outputs=3, unit="column", l2=1e-3
    ),
    "folds": Case((600, 300, 8), "squared", range(2, 14, 2), way="folds"),
    "folds logistic": Case((600, 300, 8), "logistic", range(2, 14, 2), way="folds", l2=1e-3),
    "regressor": Case("ames", "squared", "ebic", way="estimator"),
    "classifier": Case("wdbc", "logistic", "cv", way="estimator", l2=1e-3),
    "basehock": Case("basehock", "logistic", 30, l2=1e-3),
    "riboflavin": Case("riboflavin", "squared", 8),
}


def _pair(name, below, above):
    return {f"{name}, below": below, f"{name}, above": above}


def _shapes(name, below, above, loss="squared", **options):
    """Two cases of (rows, columns, size), on either side of the threshold called `name`."""
    return _pair(name, *(Case(shape, loss, shape[2], **options) for shape in (below, above)))


#: Each name gives the quantity and the value at which the package changes its method. Limits that
#: only guard against running out of memory take gigabytes to reach, and are left out.
THRESHOLDS = {
    # Elimination and kicks.
    **_shapes("n = p", (450, 500, 10), (550, 500, 10)),
    **_shapes("elimination = 0.75 fit", (1500, 150, 10), (1500, 250, 10)),
    **_shapes("n = p, logistic", (450, 500, 5), (550, 500, 5), "logistic", l2=1e-3),
    **_shapes("n = 200", (190, 500, 5), (210, 500, 5)),
    **_shapes("n = 200, logistic", (190, 500, 4), (210, 500, 4), "logistic", l2=1e-3),
    **_shapes("n = 1.5 s log p", (290, 1000, 30), (330, 1000, 30)),
    **_pair(
        "variance inflation = 5",
        *(Case((1000, 100, 20), "squared", 20, rho=rho) for rho in (0.8, 0.95)),
    ),
    # Forward selection and exchanges.
    **_shapes("s = 24", (1000, 1500, 22), (1000, 1500, 26)),
    **_shapes("s = 96", (1500, 2000, 92), (1500, 2000, 100)),
    **_shapes("s = 128", (2000, 2500, 124), (2000, 2500, 132)),
    **_shapes("grouped columns = 2048", (400, 2000, 6), (400, 2100, 6), group=4),
    # A head's working set, screening and passes.
    **_shapes("n p = 2^20", (500, 2000, 10), (500, 2200, 10)),
    **_shapes("n p = 2^20, logistic", (500, 2000, 8), (500, 2200, 8), "logistic", l2=1e-3),
    **_shapes("p = 2^14", (60, 16_000, 3), (60, 17_000, 3)),
    **_shapes("n p = 2^22", (1000, 4000, 10), (1000, 4400, 10)),
    **_shapes("n = 768", (740, 6000, 10), (800, 6000, 10)),
    **_shapes("n p = 2^24", (3900, 4200, 10), (4100, 4200, 10)),
    **_shapes("s = p / 8", (2000, 160, 18), (2000, 160, 22)),
    # A head's Hessians and refits.
    **_shapes("n p^2 = 2^24", (1000, 120, 10), (1000, 140, 10), "logistic", l2=1e-3),
    **_shapes("n s = 2^20", (50_000, 100, 19), (50_000, 100, 23), "logistic"),
    **_shapes("p = 64, by row", (1000, 60, 4), (1000, 70, 4), "logistic", outputs=6, per="row"),
    **_pair(
        "outputs = 8",
        *(Case((1000, 500, 5), "squared", 5, outputs=count, per="row") for count in (8, 9)),
    ),
    **_shapes(
        "n (classes s)^2 = 2^25", (2000, 200, 22), (2000, 200, 28), "multinomial",
        outputs=5, unit="column", l2=1e-3,
    ),
    # The compiled kernel.
    **_shapes("descent = 25 ms", (2000, 5000, 10), (2000, 6500, 10)),
    **_shapes("descent = 25 ms, logistic", (2000, 2400, 10), (2000, 3200, 10), "logistic", l2=1e-3),
    **_shapes("s = 256", (4000, 2000, 250), (4000, 2000, 262)),
    **_pair(
        "group = 32", *(Case((1000, 1056, 3), "squared", 3, group=width) for width in (32, 33))
    ),
    # Closures.
    **_shapes("n p = 2^19, plain", (500, 1000, 5), (500, 1100, 5), way="plain"),
    **_shapes("p = 512, opaque", (600, 500, 8), (600, 530, 8), way="opaque"),
    **_shapes("p = 128, opaque", (600, 120, 5), (600, 135, 5), "logistic", way="opaque", l2=1e-3),
}  # fmt: skip

CASES = EVERYDAY | THRESHOLDS

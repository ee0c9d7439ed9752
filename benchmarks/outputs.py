"""Heads with many outputs: sparse codes, probes and classes."""

import numpy as np
import torch
import torch.nn.functional as F
from common import header, parser, row, standardised, timed, warm_up

from torchscope import HeadLoss, SpliceOptimizer


def solve(X, Y, loss, sparsity, l2=0.0, *, plain=False, bias=True, **options):
    """The fitted head and its loss, through a `HeadLoss` or a plain closure."""
    outputs = int(Y.max()) + 1 if loss == "multinomial" else Y.shape[1]
    head = torch.nn.Linear(X.shape[1], outputs, bias, X.device, X.dtype)
    function = {
        "squared": F.mse_loss,
        "logistic": F.binary_cross_entropy_with_logits,
        "multinomial": F.cross_entropy,
    }[loss]

    def closure():
        value = function(head(X), Y)
        return value + l2 / 2 * head.weight.square().sum() if l2 else value

    optimizer = SpliceOptimizer(head, sparsity, **options)
    result = optimizer.solve(
        closure if plain else HeadLoss(head, X, Y, loss, l2=l2), progress=False
    )
    return head, result.loss


def patches():
    """A dictionary of 500 normalised 12 x 12 patches as columns, and 1,000 centred ones to code."""
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    image = load_sample_image("china.jpg").mean(2) / 255
    rows = extract_patches_2d(image, (12, 12), max_patches=1500, random_state=0).reshape(1500, -1)
    rows = torch.tensor(rows - rows.mean(1, keepdims=True))
    return F.normalize(rows[:500]).T.contiguous(), rows[500:].T.contiguous()


def codes(_, device, repeats):
    import spams
    from sklearn.linear_model import orthogonal_mp_gram

    X, Y = patches()
    D, signals = np.asfortranarray(X), np.asfortranarray(Y)
    threads = torch.get_num_threads()
    peers = {
        "orthogonal_mp_gram": lambda: orthogonal_mp_gram(
            D.T @ D, D.T @ signals, n_nonzero_coefs=10
        ),
        "SPAMS omp": lambda: spams.omp(signals, D, L=10, numThreads=threads).toarray(),
    }
    found = {}
    for name, peer in peers.items():
        seconds, weights = timed(peer, repeats=repeats)
        found[name] = seconds, np.mean((D @ weights - signals) ** 2)
    for name, plain in (("HeadLoss", False), ("plain closure", True)):
        arguments = X.to(device), Y.to(device), "squared", 10
        seconds, fit = timed(solve, *arguments, plain=plain, bias=False, per="row", repeats=repeats)
        found[name] = seconds, fit[1]
    header("1000 sparse codes", "seconds", "/ orthogonal_mp_gram", "/ SPAMS", "loss")
    for name, (seconds, loss) in found.items():
        row(name, f"{seconds:.3f}", *(f"{seconds / found[p][0]:.1f}" for p in peers), f"{loss:.6f}")


def activations(folder, device):
    stored = np.load(f"{folder}/minilm_probes.npz")
    X = standardised(torch.tensor(stored["X"][:3000]).float())
    return X.to(device), torch.tensor(stored["y"][:3000]).long().to(device)


def probes(folder, device, repeats):
    X, y = activations(folder, device)
    Y = F.one_hot(y).float()
    product, _ = timed(lambda: Y.T @ X, repeats=9)
    header("26 probes, 10 weights each", "seconds", "products Y.T @ X", "mean loss")
    seconds, fits = timed(lambda: [solve(X, t[:, None], "logistic", 10, 1e-2) for t in Y.T])
    losses = np.mean([loss for _, loss in fits])
    row("separate fits", f"{seconds:.2f}", f"{seconds / product:.0f}", f"{losses:.5f}")
    for name, plain in (("HeadLoss", False), ("plain closure", True)):
        # The loss is a mean over the outputs too, so each probe's ridge is divided among them.
        arguments = X, Y, "logistic", 10, 1e-2 / Y.shape[1]
        seconds, (_, loss) = timed(solve, *arguments, plain=plain, per="row", repeats=repeats)
        row(name, f"{seconds:.2f}", f"{seconds / product:.0f}", f"{loss:.5f}")


def classes(folder, device, repeats):
    X, y = activations(folder, device)
    dense = torch.nn.Linear(X.shape[1], 26, device=device)
    call, _ = timed(lambda: F.cross_entropy(dense(X), y).backward(), repeats=9)
    header("26 classes", "through", "seconds", "dense closure calls", "loss")
    budgets = {"10 a class": (10, {"per": "row"}), "50 columns": (50, {"unit": "column"})}
    for budget, (sparsity, options) in budgets.items():
        for name, plain in (("HeadLoss", False), ("plain closure", True)):
            arguments = X, y, "multinomial", sparsity, 1e-3
            seconds, (_, loss) = timed(solve, *arguments, plain=plain, **options, repeats=repeats)
            row(budget, name, f"{seconds:.2f}", f"{seconds / call:.0f}", f"{loss:.4f}")


def main():
    parts = {part.__name__: part for part in (codes, probes, classes)}
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--repeats", type=int, default=3)
    options = arguments.parse_args()
    warm_up(options.device)
    for name in options.only:
        parts[name](options.data, options.device, options.repeats)


if __name__ == "__main__":
    main()

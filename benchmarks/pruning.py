"""Pruning beside ALPS, a SparseGPT-style sweep, Wanda and magnitudes.

The peers are our own implementations of the published methods. They select weights with the same
function as torchscope, and in a whole model they get their Gram matrices from the same passes.
"""

import argparse
import copy
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
from common import header, peak_memory, row, timed, warm_up

import torchscope
from torchscope._pruning import fit
from torchscope._solvers.conjugate import newton_steps
from torchscope._solvers.largest import largest_in_runs as largest

# A peer takes the dense weight and the Gram matrix, and keeps `count` of each `run` neighbours.


def magnitudes(weight, gram, count, run):
    return weight * largest(weight.abs(), count, run)


def wanda(weight, gram, count, run):
    """After Sun et al. (2023): magnitudes times the norms of the inputs."""
    return weight * largest(weight.abs() * gram.diagonal().sqrt(), count, run)


def damped(gram):
    return gram + 0.01 * gram.diagonal().mean() * torch.eye(len(gram))


def sweep(weight, gram, count, run, block=128):
    """After SparseGPT (Frantar and Alistarh, 2023): prune from left to right, and let the weights
    further right make up for each error. Each block of columns loses the same share."""
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(damped(gram)))
    upper, weight = torch.linalg.cholesky(inverse, upper=True), weight.clone()
    span = min(run, block)
    for first in range(0, len(gram), block):
        columns, later = slice(first, first + block), slice(first + block, None)
        part, factor = weight[:, columns].T.contiguous(), upper[columns, columns]
        errors = torch.zeros_like(part)
        for i in range(len(part)):
            if i % span == 0:
                scores = (part[i : i + span].T / factor.diagonal()[i : i + span]).abs()
                length = scores.numel() if run > len(gram) else scores.shape[1]
                kept = largest(scores, round(length * count / run), length)
            errors[i] = part[i] * ~kept[:, i % span] / factor[i, i]
            part[i + 1 :].addr_(factor[i, i + 1 :], errors[i], alpha=-1)
            part[i] *= kept[:, i % span]
        weight[:, columns] = part.T
        weight[:, later] -= errors.T @ upper[columns, later]
    return weight


def alps(weight, gram, count, run, penalty=0.1):
    """After Meng et al. (2024), arXiv 2406.07831: ADMM whose penalty grows for as long as the
    support changes, and then ten steps of conjugate gradients."""
    hessian = damped(gram)
    scales = hessian.diagonal().sqrt()
    dense, hessian = weight * scales, hessian / scales / scales[:, None]
    eigenvalues, vectors = torch.linalg.eigh(hessian)
    linear, dual, mask = dense @ hessian, torch.zeros_like(dense), largest(dense.abs(), count, run)
    sparse = dense * mask
    for stage in range(100):
        inverse, before = (vectors / (eigenvalues + penalty)) @ vectors.T, mask
        for _ in range(3):
            free = (linear - dual + penalty * sparse) @ inverse
            sparse = free + dual / penalty
            mask = largest(sparse.abs(), count, run)
            sparse *= mask
            dual += penalty * (free - sparse)
        moved = (mask ^ before).count_nonzero() / mask.count_nonzero()
        penalty *= 1.3 if moved > 0.1 else 1.2 if moved > 0.005 else 1.1
        if stage >= 10 and moved < 3e-4:
            break
    sparse += newton_steps(hessian, (sparse - dense) @ hessian, mask, 0.0, 10)[0]
    return sparse / scales


PEERS = {"ALPS": alps, "sweep": sweep, "Wanda": wanda, "magnitudes": magnitudes}


def linear_with(weight):
    layer = torch.nn.Linear(*weight.T.shape, bias=False)
    layer.weight.data.copy_(weight)
    return layer


def by_peer(peer, weight, X, count, run):
    return peer(weight, X.T @ X, count, run)


def by_prune(weight, X, options):
    layer = linear_with(weight)
    torchscope.prune(layer, X, **options, progress=False)
    return layer.weight.detach()


def by_optimizer(weight, X, count, run):
    layer, per = linear_with(weight), {"per": run} if run < weight.numel() else {}
    loss = torchscope.HeadLoss(layer, X, X @ weight.T, "squared")
    torchscope.SpliceOptimizer(layer, count, start="weights", **per).solve(loss, progress=False)
    return layer.weight.detach()


def one_layer(options):
    stored = np.load(Path(options.data) / "minilm_layer.npz")
    weight, X, test = (torch.tensor(stored[key]).float() for key in ("weight", "X", "X_test"))
    width, size = weight.shape[1], weight.numel()
    budgets = {
        "2:4": (2, 4, {"pattern": "2:4"}),
        "half of each row": (width // 2, width, {"amount": 0.5}),
        "a tenth of each row": (round(width / 10), width, {"amount": 0.9}),
        "a tenth of the layer": (round(size / 10), size, {"amount": 0.9, "per": "layer"}),
    }
    header("1536 x 384 layer", "method", "seconds", "/ ALPS", "error", "held out")
    for budget, (count, run, arguments) in budgets.items():
        calls = {name: (by_peer, peer, weight, X, count, run) for name, peer in PEERS.items()}
        calls["prune"] = by_prune, weight, X, arguments
        calls["SpliceOptimizer"] = by_optimizer, weight, X, count, run
        found = {name: timed(*call, repeats=options.repeats) for name, call in calls.items()}
        for name, (seconds, pruned) in found.items():
            errors = ((A @ (pruned - weight).T).norm() / (A @ weight.T).norm() for A in (X, test))
            times = f"{seconds:.2f}", f"{seconds / found['ALPS'][0]:.2f}"
            row(budget, name, *times, *(f"{error**2:.5f}" for error in errors))


def text_batches(options):
    """Batches of 32 texts of up to 32 tokens: about 7,500 tokens, and 256 other texts."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(options.model, local_files_only=True)
    whole = Path(options.text).read_text(errors="replace")
    texts = sorted({text.strip() for text in whole.split("\n%\n" if "\n%\n" in whole else "\n")})
    np.random.default_rng(0).shuffle(texts)
    settings = {"padding": True, "truncation": True, "max_length": 32, "return_tensors": "pt"}
    calibration, tokens = [], 0
    for first in range(256, len(texts), 32):
        if tokens < 7200:
            calibration.append(tokenizer(texts[first : first + 32], **settings))
            tokens += int(calibration[-1]["attention_mask"].sum())
    return calibration, tokens, tokenizer(texts[:256], **settings)


def whole_model(options):
    from transformers import AutoModel

    dense = AutoModel.from_pretrained(options.model, local_files_only=True).eval()
    calibration, tokens, held_out = text_batches(options)

    @torch.no_grad()
    def embed(model):
        return (model(**held_out).last_hidden_state * held_out["attention_mask"][..., None]).sum(1)

    wanted = embed(dense)
    header(f"a whole model at 2:4, {tokens} tokens", "seconds", "cosine on held-out text")
    for name, peer in {"prune": None, **PEERS}.items():

        def by_this_peer(weight, gram, *_, peer=peer):
            pruned = peer(weight[0], gram[0], 2, 4)[None]
            return pruned, pruned != 0

        model = copy.deepcopy(dense)
        with mock.patch.object(fit, "sparse_weights", by_this_peer if peer else fit.sparse_weights):
            seconds, _ = timed(torchscope.prune, model, calibration, pattern="2:4", progress=False)
        row(name, f"{seconds:.1f}", f"{F.cosine_similarity(embed(model), wanted).mean():.4f}")


def large(options):
    layer, mixing = torch.nn.Linear(4096, 4096), torch.randn(64, 4096) / 8
    batches = [torch.randn(1024, 4096) + torch.randn(1024, 64) @ mixing for _ in range(8)]
    seconds, memory, result = peak_memory(torchscope.prune, layer, batches, pattern="2:4")
    header("4096 x 4096 at 2:4, 8,192 rows", "seconds", "GB beyond layer and batches", "error")
    row("prune", f"{seconds:.0f}", f"{memory / 1e9:.2f}", f"{result.errors['']:.4f}")


def depth(options):
    from transformers import GPT2Config, GPT2LMHeadModel

    batches = torch.randint(1000, (8, 8, 64)).unbind()
    header("GPT-2 of width 64, 4,096 tokens", "seconds", "MB beyond the model")
    # The first run pays for what is set up once.
    for blocks in (1, 4, 40):
        sizes = {"vocab_size": 1000, "n_embd": 64, "n_head": 4, "n_layer": blocks}
        model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))
        seconds, memory, _ = peak_memory(torchscope.prune, model, batches, pattern="2:4")
        if blocks > 1:
            row(f"{blocks} blocks", f"{seconds:.2f}", f"{memory / 1e6:.0f}")


def main():
    parts = {part.__name__: part for part in (one_layer, whole_model, large, depth)}
    needs = {"one_layer": ["data"], "whole_model": ["model", "text"]}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--data", help="the folder with minilm_layer.npz")
    arguments.add_argument("--model", help="the folder of all-MiniLM-L6-v2, or of another encoder")
    arguments.add_argument("--text", help="a file with a text in each line, or a fortune file")
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--repeats", type=int, default=3, help="for one_layer")
    options = arguments.parse_args()
    warm_up()
    for name in options.only:
        torch.manual_seed(0)
        if missing := [f"--{key}" for key in needs.get(name, []) if not getattr(options, key)]:
            print(f"\n{name} is skipped: it needs {' and '.join(missing)}")
        else:
            parts[name](options)


if __name__ == "__main__":
    main()

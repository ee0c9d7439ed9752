"""The examples and the manual's code run as they are, and reach independent answers."""

import itertools
import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.regression.quantile_regression import QuantReg
from support import best_subset, least_squares, numpy

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"distributed"})
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def run(name):
    """The example's variables."""
    path = ROOT / "examples" / f"{name}.py"
    return SimpleNamespace(**runpy.run_path(str(path), run_name="__main__"))


def assert_refit(head, X, y, l2):
    """The head has scikit-learn's ridge logistic weights on its columns."""
    columns = head.weight.any(0).nonzero()[:, 0]
    peer = LogisticRegression(C=1 / (l2 * len(y)), solver="newton-cholesky", tol=1e-10)
    peer.fit(numpy(X[:, columns]), numpy(y))
    assert numpy(head.weight[:, columns]) == pytest.approx(peer.coef_, abs=0.02)


def test_every_example_has_a_test():
    assert not [name for name in SCRIPTS if f"test_{name}" not in globals()]


def test_adam_in_turn():
    ran = run("adam_in_turn")
    assert ran.head.weight.count_nonzero(1).tolist() == [3] * 10 and ran.accuracy > 0.9


def test_certify():
    ran = run("certify")
    correlations = np.corrcoef(ran.X.T, ran.y)
    subsets = np.array(list(itertools.combinations(range(65), 4)))
    # sex takes two values, so its square is a copy of it; the slight ridge bears that.
    grams = correlations[subsets[:, :, None], subsets[:, None]] + 1e-12 * np.eye(4)
    products = correlations[subsets, -1:]
    least = ran.y.var() * (1 - (products * np.linalg.solve(grams, products)).sum(1).max())
    assert ran.certificate.proved and ran.certificate.lower_bound <= least
    assert ran.certificate.loss == pytest.approx(least, 1e-6)


def test_change_points():
    ran = run("change_points")
    y = numpy(ran.readings)
    sums, squares = (np.append(0, part.cumsum()) for part in (y, y * y))
    first, end = np.ogrid[:401, :401]
    costs = squares[end] - squares[first] - (sums[end] - sums[first]) ** 2 / (end - first).clip(1)
    costs = np.where(end > first, costs, np.inf)
    # By dynamic programming: the least cost of each prefix, in one more segment each time.
    least = costs[0]
    for _ in range(6):
        least = (least[:, None] + costs).min(0)
    assert ran.result.loss == pytest.approx(least[-1] / 400, 1e-6)


def test_choose_sparsity():
    ran = run("choose_sparsity")
    fits = [best_subset(ran.data.data, ran.data.target, size) for size in range(11)]
    _, support = min(fits, key=lambda fit: 442 * np.log(fit[0]) + len(fit[1]) * np.log(442))
    assert ran.best.support.tolist() == support
    chosen = ran.chosen.result
    assert chosen.support.tolist() == fits[chosen.sparsity][1] and chosen.sparsity >= 5
    assert Path("path.png").read_bytes().startswith(b"\x89PNG")


def test_compressed_sensing():
    ran = run("compressed_sensing")
    spikes = ran.signal.nonzero()[:, 0]
    assert ran.result.support.tolist() == spikes.tolist()
    expected = np.linalg.lstsq(numpy(ran.sensing[:, spikes]), numpy(ran.measured), rcond=None)[0]
    assert numpy(ran.estimate[spikes]) == pytest.approx(expected, abs=1e-4)


def test_custom_loss():
    ran = run("custom_loss")
    assert ran.result.support.tolist() == [10, 200, 333]
    design = np.column_stack([numpy(ran.X[:, [10, 200, 333]]), np.ones(2000)])
    found = np.append(numpy(ran.head.weight[0, [10, 200, 333]]), numpy(ran.head.bias))
    assert found == pytest.approx(QuantReg(numpy(ran.y), design).fit(0.9).params, abs=0.05)


def test_demo():
    ran = run("demo")
    assert len(ran.support) == 5 and ran.accuracy(ran.sparse) > ran.accuracy(ran.dense) - 0.03
    for head in (ran.sparse, ran.dense):
        assert_refit(head, ran.X, ran.y, 1e-3)


def test_index_tracking():
    ran = run("index_tracking")
    excess = numpy(ran.returns) - numpy(ran.index)[:, None]
    subsets = np.array(list(itertools.combinations(range(30), 4)))
    grams = (excess.T @ excess / 500)[subsets[:, :, None], subsets[:, None]]
    # With short sales allowed, the best weights are inv(G) 1, scaled. The winner needs none.
    shares = np.linalg.solve(grams, np.ones((len(subsets), 4, 1)))[..., 0]
    best = shares.sum(1).argmax()
    assert ran.result.support.tolist() == subsets[best].tolist()
    expected = shares[best] / shares[best].sum()
    assert numpy(ran.weights)[subsets[best]] == pytest.approx(expected, 1e-4)


def test_ising_graph():
    ran = run("ising_graph")
    assert ran.edges.tolist() == ran.truth.triu().nonzero().tolist()
    assert numpy(ran.model.couplings) == pytest.approx(numpy(ran.truth), abs=0.2)


def test_large_p():
    ran = run("large_p")
    assert ran.result.support.tolist() == sorted(ran.truth.tolist())
    least, _ = least_squares(numpy(ran.X[:, ran.truth]), numpy(ran.y), range(20))
    assert ran.result.loss == pytest.approx(least, 1e-5)


def test_many_probes():
    ran = run("many_probes")
    assert ran.head.weight.count_nonzero(1).tolist() == [6] * 10 and ran.accuracies.min() > 0.9
    for weight, labels in zip(ran.head.weight, ran.Y.T, strict=True):
        assert_refit(SimpleNamespace(weight=weight[None]), ran.X, labels, 1e-3)


def test_prune_layer():
    ran = run("prune_layer")
    assert ran.layer.weight.view(-1, 4).count_nonzero(1).max() == 2
    assert ran.error < 0.03 and ran.magnitude_error > 0.5


def test_prune_and_fine_tune():
    ran = run("prune_and_fine_tune")
    for name, mask in ran.pruning.masks.items():
        assert (ran.model.get_submodule(name).weight != 0).equal(
            mask
        ) and mask.float().mean() < 0.03
    assert ran.tuned > max(ran.pruned + 0.03, 0.85)


def test_mini_batches():
    ran = run("mini_batches")
    assert ran.optimizer.converged and ran.optimizer.support.tolist() == ran.truth.tolist()
    assert_refit(ran.head, ran.X, ran.y, 1e-3)


def test_trainer():
    pytest.importorskip("transformers")
    ran = run("trainer")
    assert ran.model.classifier.weight.any(0).sum() == 10 and ran.accuracy > 0.9


def test_multi_class(capsys):
    ran = run("multi_class")
    output = capsys.readouterr().out
    assert "a class: 50 weights" in output and "on 16 pixels" in output
    assert [float(share) > 0.88 for share in re.findall(r"accuracy: (.*)", output)] == [True] * 2
    assert_refit(ran.head, ran.images[ran.train], ran.digits[ran.train], 1e-4)


def test_ordinal_regression():
    ran = run("ordinal_regression")
    X, grades = numpy(ran.X), numpy(ran.grades)

    def fitted(columns):
        model = OrderedModel(grades, X[:, columns], distr="logit")
        return model.fit(method="lbfgs", disp=False, skip_hessian=True, pgtol=1e-6, factr=1e3)

    # The ten best by least squares, since statsmodels takes seconds over all 120.
    subsets = map(list, itertools.combinations(range(10), 3))
    subsets = sorted(subsets, key=lambda columns: least_squares(X, grades, columns)[0])[:10]
    columns, best = max(((each, fitted(each)) for each in subsets), key=lambda pair: pair[1].llf)
    assert ran.result.support.tolist() == columns
    assert ran.result.loss == pytest.approx(-best.llf / 442, 1e-6)
    assert numpy(ran.weight[columns]) == pytest.approx(best.params[:3], abs=1e-3)


def test_sparse_pca():
    ran = run("sparse_pca")
    matrix = np.corrcoef(ran.data.data.T)
    variance, columns = max(
        (np.linalg.eigvalsh(matrix[np.ix_(each, each)])[-1], list(each))
        for each in itertools.combinations(range(13), 4)
    )
    assert ran.result.support.tolist() == columns
    assert -ran.result.loss == pytest.approx(variance, 1e-6)
    for seed in range(3):
        # A factor of 8 variables beside a broad one, which the dense component follows.
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((200, 200))
        X[:, :8] += 0.9 * rng.standard_normal((200, 1))
        X[:, 100:] += 0.5 * rng.standard_normal((200, 1))
        for matrix in (np.cov(X.T), np.corrcoef(X.T)):
            found = -ran.sparse_component(ran.correlation.new_tensor(matrix), 8)[1].loss
            assert found >= np.linalg.eigvalsh(matrix[:8, :8])[-1] - 1e-6


def test_sparse_probe():
    ran = run("sparse_probe")
    assert (
        len(ran.result.support) == 8 and (ran.odd == ran.digits[ran.test] % 2).float().mean() > 0.9
    )
    features = ran.backbone(ran.images[ran.train].to(ran.device))
    assert_refit(ran.probe, features, ran.digits[ran.train] % 2, 1e-3)


def test_the_torchrun_example():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    output = subprocess.check_output(
        [*command, ROOT / "examples/distributed.py"],
        env=os.environ | loopback,
        text=True,
        timeout=200,
    )
    first, second = re.findall(r"rank \d: (.*)", output)
    assert first == second and first.startswith("columns [3, 141, 592, 653]")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme_finds_the_ten_columns():
    names = {}
    exec(blocks(ROOT / "README.md")[0], names)
    assert names["optimizer"].support.tolist() == names["truth"].nonzero()[:, 0].tolist()


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_fits_a_model(page):
    names = {}
    exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    if "pruning" in names:
        assert names["pruning"].masks
    elif "model" in names:
        assert any(len(getattr(step, "support_", ())) for step in names["model"])
    else:
        assert len(names["optimizer"].support)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]

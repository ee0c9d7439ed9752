"""Sparse PCA: the direction of greatest variance that uses 4 of 13 measurements of wines.

Data: UCI's wine recognition data, by Forina and others, from scikit-learn.
"""

import torch
from sklearn.datasets import load_wine

import torchscope


def sparse_component(covariance, sparsity):
    """The loadings and the `Result` of the better of two searches.

    The variance is undefined at zero and has many local maxima, so the start matters. The dense
    component finds a factor that is broad. The best column of the covariance, cut to its largest
    entries, finds one that few variables share.
    """
    dense = torch.linalg.eigh(covariance).eigenvectors[:, -1]
    largest = covariance.abs().topk(sparsity).indices
    cut = torch.zeros_like(covariance).scatter(1, largest, covariance.gather(1, largest))
    variances = (cut @ covariance * cut).sum(1) / cut.square().sum(1)

    def search(start):
        v = start.clone().requires_grad_()
        optimizer = torchscope.SpliceOptimizer(v, sparsity, start="weights")
        return v, optimizer.solve(lambda: -(v @ covariance @ v) / (v @ v))

    fits = map(search, [dense, cut[variances.nan_to_num().argmax()]])
    return min(fits, key=lambda fit: fit[1].loss)


device = "cuda" if torch.cuda.is_available() else "cpu"
data = load_wine()
correlation = torch.tensor(data.data, device=device).T.corrcoef()
loadings, result = sparse_component(correlation, sparsity=4)

for index in result.support.tolist():
    print(f"{data.feature_names[index]:<30}{loadings[index] / loadings.norm():+.3f}")
print(f"variance: {-result.loss:.3f} of 13")

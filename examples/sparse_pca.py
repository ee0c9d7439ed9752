"""Sparse PCA: the direction of greatest variance that uses 4 of 13 measurements of wines.

Data: UCI's wine recognition data, by Forina and others, from scikit-learn.
"""

import torch
from sklearn.datasets import load_wine

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
data = load_wine()
correlation = torch.tensor(data.data, device=device).T.corrcoef()

# The ratio is undefined at zero, so the search starts from the dense component.
loadings = torch.linalg.eigh(correlation).eigenvectors[:, -1].clone().requires_grad_()
optimizer = torchscope.SpliceOptimizer(loadings, sparsity=4, start="weights")
result = optimizer.solve(lambda: -(loadings @ correlation @ loadings) / (loadings @ loadings))

for index in result.support.tolist():
    print(f"{data.feature_names[index]:<30}{loadings[index] / loadings.norm():+.3f}")
print(f"variance: {-result.loss:.3f} of 13")

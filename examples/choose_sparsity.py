"""Choose the number of features by BIC and by cross-validation, and draw the path to path.png.

Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani, from scikit-learn.
"""

import torch
from sklearn.datasets import load_diabetes

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
data = load_diabetes(scaled=False)
head = torch.nn.Linear(10, 1, device=device)
loss = torchscope.HeadLoss(head, data.data, data.target, "squared")
optimizer = torchscope.SpliceOptimizer(head, sparsity=1)

path = torchscope.sparsity_path(optimizer, loss, range(11))
best = path.select("bic")
print("BIC keeps:", *(data.feature_names[index] for index in best.support))
path.plot("bic", feature_names=data.feature_names).savefig("path.png")

chosen = torchscope.cross_validate(optimizer, loss, range(11))
print("cross-validation keeps:", *(data.feature_names[index] for index in chosen.result.support))

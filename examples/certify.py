"""Prove which 4 of 65 linear and quadratic terms fit best, without trying all 677,040 choices.

Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani, from scikit-learn.
"""

import torch
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
data = load_diabetes(scaled=False)
terms = PolynomialFeatures(include_bias=False)
X, y = terms.fit_transform(data.data), data.target

head = torch.nn.Linear(X.shape[1], 1, device=device)
optimizer = torchscope.SpliceOptimizer(head, sparsity=4)
certificate = torchscope.certify(optimizer, torchscope.HeadLoss(head, X, y, "squared"))

names = terms.get_feature_names_out(data.feature_names)
print("terms:", ", ".join(names[certificate.support.tolist()]))
print(f"loss {certificate.loss:.3f}, lower bound {certificate.lower_bound:.3f}")
print(f"{certificate.status} ({certificate.nodes} nodes)")

"""Ordinal regression: which 3 of 10 measurements predict a patient's quartile of progression?

The proportional-odds model has P(grade <= k) = sigmoid(cuts[k] - x w).
Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani, from scikit-learn.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_diabetes

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
data = load_diabetes()
X, progression = (torch.tensor(part, device=device) for part in (data.data, data.target))
X = X / X.std(0)
grades = torch.bucketize(progression, progression.quantile(X.new_tensor([0.25, 0.5, 0.75])))

weight = X.new_zeros(10, requires_grad=True)
# The first cut and the logs of the gaps to the next ones, which keeps the cuts in order.
spacing = X.new_zeros(3, requires_grad=True)
optimizer = torchscope.SpliceOptimizer(
    [{"params": [weight], "sparsity": 3}, {"params": [spacing], "free": True}]
)


def negative_log_likelihood():
    cuts = torch.cat([spacing[:1], spacing[1:].exp()]).cumsum(0)
    at_most = (cuts - (X @ weight)[:, None]).sigmoid()
    chances = F.pad(at_most, (0, 1), value=1.0) - F.pad(at_most, (1, 0))
    return -chances.gather(1, grades[:, None]).log().mean()


result = optimizer.solve(negative_log_likelihood)

for index in result.support.tolist():
    print(f"{data.feature_names[index]:<5}{weight[index]:+.3f}")
print(f"mean negative log-likelihood: {result.loss:.4f}")

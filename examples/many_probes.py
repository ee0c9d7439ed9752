"""Ten one-against-rest probes in one fit: each digit gets its own six pixels."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
pixels, digits = (torch.tensor(part, device=device) for part in load_digits(return_X_y=True))
X, Y = pixels / 16, F.one_hot(digits).double()

head = torch.nn.Linear(64, 10, device=device, dtype=X.dtype)
# The loss is a mean over the ten outputs too, so this is a ridge of 1e-3 on each probe.
loss = torchscope.HeadLoss(head, X, Y, "logistic", l2=1e-3 / 10)
result = torchscope.SpliceOptimizer(head, sparsity=6, per="row").solve(loss)

accuracies = ((head(X) > 0) == Y).double().mean(0)
for digit, (weights, accuracy) in enumerate(zip(head.weight, accuracies, strict=True)):
    print(f"digit {digit}: pixels {weights.nonzero()[:, 0].tolist()}, accuracy {accuracy:.3f}")

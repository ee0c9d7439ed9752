"""Five of thirty measurements classify breast tumours about as well as all of them.

Data: Breast Cancer Wisconsin (Diagnostic), by Wolberg, Street and Mangasarian, from scikit-learn.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
data = load_breast_cancer()
parts = train_test_split(data.data, data.target, stratify=data.target, random_state=0)
X, X_test, y, y_test = (torch.tensor(part, dtype=torch.float32, device=device) for part in parts)
# A ridge treats all weights alike, so the columns should have one scale.
mean, spread = X.mean(0), X.std(0)
X, X_test = (X - mean) / spread, (X_test - mean) / spread


def train(sparsity):
    head = torch.nn.Linear(X.shape[1], 1, device=device)
    optimizer = torchscope.SpliceOptimizer(head, sparsity)

    def closure():
        optimizer.zero_grad()
        loss = F.binary_cross_entropy_with_logits(head(X).squeeze(-1), y)
        loss = loss + 1e-3 / 2 * head.weight.square().sum()
        loss.backward()
        return loss

    while not optimizer.converged:
        optimizer.step(closure)
    return head, optimizer.support


def accuracy(head):
    return ((head(X_test).squeeze(-1) > 0) == y_test).float().mean().item()


sparse, support = train(5)
dense, _ = train(X.shape[1])
print("chosen features and their weights:")
for index in support.tolist():
    print(f"  {data.feature_names[index]:<26}{sparse.weight[0, index].item():+.2f}")
print(f"held-out accuracy with 5 features: {accuracy(sparse):.3f}")
print(f"held-out accuracy with all {X.shape[1]}:     {accuracy(dense):.3f}")

"""The ordinary mini-batch loop finds the 10 features of 1,000 that a rare class depends on."""

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
X, truth = torch.randn(6000, 1000), torch.randperm(1000)[:10].sort().values
y = torch.bernoulli((0.8 * X[:, truth].sum(1) - 4).sigmoid())
loader = DataLoader(TensorDataset(X, y), batch_size=256, shuffle=True)

head = torch.nn.Linear(1000, 1, device=device)
optimizer = torchscope.SpliceOptimizer(
    head, sparsity=10, weight_decay=1e-3, steps_per_epoch=len(loader)
)

for epoch in range(20):
    losses = []
    for x, target in loader:
        optimizer.zero_grad()
        loss = F.binary_cross_entropy_with_logits(head(x.to(device))[:, 0], target.to(device))
        loss.backward()
        optimizer.step()
        losses.append(loss.detach())
    print(f"epoch {epoch}: mean loss {torch.stack(losses).mean():.4f}")
    if optimizer.converged:
        break

print(f"true features found: {torch.isin(truth, optimizer.support.cpu()).sum()} of 10")

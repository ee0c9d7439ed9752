"""Adam trains a backbone on mini-batches, in turn with a head that stays at 3 weights a class.

Data: UCI's handwritten digits, by Alpaydin and Kaynak, from scikit-learn.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
images, digits = (torch.tensor(part, device=device) for part in load_digits(return_X_y=True))
images = images.float() / 16
train, test = torch.randperm(len(digits)).split([1300, len(digits) - 1300])
loader = DataLoader(TensorDataset(images[train], digits[train]), batch_size=64, shuffle=True)

backbone = nn.Sequential(nn.Linear(64, 48), nn.ReLU()).to(device)
head = nn.Linear(48, 10, device=device)
adam = torch.optim.Adam(backbone.parameters(), lr=3e-3)
splice = torchscope.SpliceOptimizer(head, sparsity=3, per="row")

for epoch in range(8):
    # The head sees all rows at once, and goes on from its last support.
    features = torchscope.HeadLoss.from_loader(head, loader, "multinomial", backbone, l2=1e-3)
    result = splice.solve(features, max_steps=2)
    for batch, labels in loader:
        adam.zero_grad()
        F.cross_entropy(head(backbone(batch)), labels).backward()
        adam.step()
    print(f"epoch {epoch}: the head's objective was {result.loss:.3f}")

accuracy = (head(backbone(images[test])).argmax(1) == digits[test]).float().mean()
print(f"non-zero weights: {head.weight.count_nonzero()}")
print(f"held-out accuracy: {accuracy:.3f}")

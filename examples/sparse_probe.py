"""Which 8 hidden units of a frozen network tell even digits from odd ones?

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
images, digits = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train, test = torch.randperm(len(digits)).split([1300, len(digits) - 1300])

# This stands in for a pretrained model. It learns the digits, and never hears of parity.
backbone = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Dropout(0.2))
network = nn.Sequential(backbone, nn.Linear(256, 10)).to(device)
adam = torch.optim.Adam(network.parameters(), lr=1e-2)
for _ in range(100):
    adam.zero_grad()
    F.cross_entropy(network(images[train].to(device)), digits[train].to(device)).backward()
    adam.step()

probe = nn.Linear(256, 1, device=device)
loader = DataLoader(TensorDataset(images[train], digits[train] % 2), batch_size=256)
loss = torchscope.HeadLoss.from_loader(probe, loader, "logistic", backbone, l2=1e-3)
result = torchscope.SpliceOptimizer(probe, sparsity=8).solve(loss)

odd = probe(backbone.eval()(images[test].to(device))).squeeze(-1).cpu() > 0
print("hidden units:", result.support.tolist())
print(f"held-out accuracy: {(odd == digits[test] % 2).float().mean():.3f}")

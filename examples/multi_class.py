"""Two budgets for a ten-class head: 5 pixels for each class, or 16 pixels shared by all.

Data: UCI's handwritten digits, by Alpaydin and Kaynak, from scikit-learn.
"""

import torch
from sklearn.datasets import load_digits

import torchscope

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
images, digits = (torch.tensor(part, device=device) for part in load_digits(return_X_y=True))
images = images.float() / 16
train, test = torch.randperm(len(digits)).split([1300, len(digits) - 1300])

budgets = {
    "5 pixels a class": {"sparsity": 5, "per": "row"},
    "16 shared pixels": {"sparsity": 16, "unit": "column"},
}
for name, budget in budgets.items():
    head = torch.nn.Linear(64, 10, device=device)
    loss = torchscope.HeadLoss(head, images[train], digits[train], "multinomial", l2=1e-4)
    torchscope.SpliceOptimizer(head, **budget).solve(loss)
    small = torchscope.compact(head)
    accuracy = (small(images[test]).argmax(1) == digits[test]).float().mean()
    print(f"{name}: {head.weight.count_nonzero()} weights on {len(small.columns)} pixels")
    print(f"  held-out accuracy: {accuracy:.3f}")

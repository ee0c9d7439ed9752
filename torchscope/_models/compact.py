"""A linear layer without its unused columns."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._head.layer import linear_layer


class CompactLinear(nn.Module):
    """Takes the same inputs as the layer it was made from, and reads only `columns` of them."""

    columns: Tensor

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        weight, bias = layer.weight.detach(), layer.bias
        self.in_features, self.out_features = layer.in_features, layer.out_features
        self.register_buffer("columns", weight.any(0).nonzero()[:, 0])
        self.weight = nn.Parameter(weight[:, self.columns].contiguous())
        self.bias = None if bias is None else nn.Parameter(bias.detach().clone())

    def forward(self, features: Tensor) -> Tensor:
        if features.shape[-1] != self.in_features:
            raise ValueError(
                f"features has shape {tuple(features.shape)}; pass all {self.in_features} columns, "
                "or apply F.linear(selected, module.weight, module.bias) yourself."
            )
        if features.layout != torch.strided:
            features = features.to_sparse_coo()
        return F.linear(features.index_select(-1, self.columns), self.weight, self.bias)

    def extra_repr(self) -> str:
        return (
            f"{len(self.columns)} of {self.in_features} columns, out_features={self.out_features}"
        )


def compact(head: nn.Module) -> nn.Module:
    """A copy of the `nn.Linear` `head` that stores and reads only its non-zero columns.

    The result has the attributes `columns` (their indices), `weight` and `bias`.
    """
    return CompactLinear(linear_layer(head))

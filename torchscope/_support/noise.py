"""Deterministic test vectors that look random, and leave the random generator untouched."""

import torch
from torch import Tensor


def irregular(like: Tensor) -> Tensor:
    """Fixed, non-zero, random-looking numbers in (-1, 1), with the shape and dtype of `like`."""
    index = torch.arange(1, like.numel() + 1, device=like.device)
    mixed = (index * 48271 % 65521).square_().add_(index).remainder_(1021)
    return ((mixed.to(like.dtype) - 510.5) / 511).view(like.shape)

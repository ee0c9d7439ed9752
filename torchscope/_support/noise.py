"""Numbers without a pattern, from no random generator."""

import torch
from torch import Tensor


def irregular(like: Tensor) -> Tensor:
    """Fixed, patternless numbers in (-1, 1), none of them zero, from no random generator."""
    index = torch.arange(1, like.numel() + 1, device=like.device)
    mixed = (index * 48271 % 65521).square_().add_(index).remainder_(1021)
    return ((mixed.to(like.dtype) - 510.5) / 511).view(like.shape)

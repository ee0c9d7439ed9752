"""The model of rounding that all allowances rest on, and sums that are free of cancellation.

Each operation is exact up to a factor `1 + d` with `|d| <= EPS / 2`. A sum of m products, in any
order, is then off by at most `m EPS / 2` times the sum of their sizes.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.devices import chunk_length

EPS = torch.finfo(torch.float64).eps
# Entries that are combined at a time.
_CHUNK = 1 << 16


def sum_error(terms: int) -> float:
    """The most relative error of a sum of so many products, with eight roundings to spare.

    The spare ones cover scaling the factors beforehand, and the result afterwards.
    """
    return (terms + 8) * EPS / 2


def combination(weights: Tensor, vectors: Tensor) -> Tensor:
    """`weights @ vectors` for (k,) and (k, n), as if summed in twice the precision and rounded.

    The error of each product and each addition is found exactly, and added at the end (Dekker's
    product and Knuth's sum).
    """
    weights, results = weights[:, None], []
    weight_high, weight_low = _halves(weights)
    for part in vectors.split(chunk_length(vectors, len(vectors), _CHUNK), 1):
        (high, low), terms = _halves(part), weights * part
        lost = weight_high * high - terms + weight_high * low + weight_low * high + weight_low * low
        lost = lost.sum(0)
        while pairs := len(terms) // 2:
            first, second = terms[:pairs], terms[pairs : 2 * pairs]
            sums = first + second
            added = sums - first
            lost += ((first - (sums - added)) + (second - added)).sum(0)
            terms = torch.cat([sums, terms[2 * pairs :]])
        results.append(terms[0] + lost)
    return torch.cat(results)


def _halves(values: Tensor) -> tuple[Tensor, Tensor]:
    """Two parts of at most 26 bits that add up to `values`, so that their products are exact."""
    scaled = values * (2.0**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high

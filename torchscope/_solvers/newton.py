"""Damped, projected Newton steps on a batch of small convex problems that compete."""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Tensor

from .common import Box, Tolerance, cholesky_apply, damped_cholesky

_MAX_ITERATIONS = 200
# A quadratic falls by half the Newton decrement, an exponential tail by all of it.
_REACH = 1.25


class Batch(Protocol):
    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Losses (b,), gradients (b, d) and Hessians (b, d, d) at points (b, d)."""

    def narrow(self, members: Tensor) -> None:
        """Keep only these problems."""


def minimize(
    batch: Batch,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    jitter: float,
    beat: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the final points (b, d) and losses (b,), with one host read an iteration.

    With `beat`, a problem is abandoned once it can reach neither that loss nor a rival's.
    """
    members = torch.arange(len(points), device=points.device)
    final_points, final_losses = points.clone(), points.new_empty(len(points))
    losses, gradients, hessians = batch.derivatives(points)
    losses = losses.nan_to_num(math.inf, math.inf, math.inf)
    damping = torch.full_like(losses, jitter)
    directions, damping = _directions(points, gradients, hessians, box, damping)
    lengths = torch.ones_like(losses)
    for iteration in range(_MAX_ITERATIONS + 1):
        decrements = -(gradients * directions).sum(-1)
        least = losses.abs() * tolerance.relative + tolerance.absolute
        solved = decrements <= least
        going = (decrements * lengths > least) & (losses > tolerance.floor)
        if beat is not None:
            rival = losses.min().clamp_max(beat)
            going &= (losses - _REACH * decrements < rival) & (rival > tolerance.floor)
        remaining = members[:0] if iteration == _MAX_ITERATIONS else going.nonzero()[:, 0]
        if len(remaining) < len(members):
            # The last step is too small to show in the loss, but it squares the error.
            final_points[members] = _project(
                torch.where(solved[:, None], points + directions, points), box
            )
            final_losses[members] = losses
            if not len(remaining):
                break
            batch.narrow(remaining)
            box = None if box is None else box[remaining]
            members, points, losses, gradients, directions, lengths, damping, least = (
                part.index_select(0, remaining)
                for part in (
                    members, points, losses, gradients, directions, lengths, damping, least
                )
            )  # fmt: skip
        trials = _project(torch.addcmul(points, lengths[:, None], directions), box)
        new_losses, new_gradients, hessians = batch.derivatives(trials)
        new_directions, damping = _directions(trials, new_gradients, hessians, box, damping)
        promised = (gradients * (trials - points)).sum(-1).clamp_max(0)
        accepted = new_losses < torch.add(losses, promised, alpha=1e-4)
        shorter = lengths * 0.3
        if box is not None:
            shorter = box.shorten(points, directions, lengths, shorter)
        lengths = torch.where(accepted, 1.0, shorter)
        losses = torch.where(accepted, new_losses, losses)
        moved = accepted[:, None]
        points = torch.where(moved, trials, points)
        gradients = torch.where(moved, new_gradients, gradients)
        directions = torch.where(moved, new_directions, directions)
    return final_points, final_losses


def _project(points: Tensor, box: Box | None) -> Tensor:
    return points if box is None else box.project(points)


def _directions(
    points: Tensor, gradients: Tensor, hessians: Tensor, box: Box | None, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Newton directions and the damping for next time; a diagonal step where factoring fails."""
    if box is not None:
        movable = ~box.blocks(points, -gradients)
        gradients = gradients * movable
        hessians = hessians * (movable[:, :, None] & movable[:, None, :])
    factors, failed = damped_cholesky(hessians, damping[:, None])
    fallback = (gradients / hessians.diagonal(dim1=1, dim2=2)).nan_to_num(0.0, 0.0, 0.0)
    directions = -torch.where(failed[:, None], fallback, cholesky_apply(factors, gradients))
    if box is not None:
        directions = directions.masked_fill(box.blocks(points, directions), 0.0)
    return directions, torch.where(failed, (damping * 100).clamp_max(1e-4), damping)

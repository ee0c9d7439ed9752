"""Sums over the ranks of a process group. An error on one rank raises on all, so none hangs."""

from __future__ import annotations

import contextlib
import json
import zlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class RankFailure(RuntimeError):
    """Another rank failed, or the connection to it did."""


def several_processes() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class Ranks:
    """Collectives on a process group. Every rank must make the same calls in the same order.

    With `group=None` there is one rank and nothing is sent, so callers need no second code path.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        self.group, self.device = group, device
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        self.any(False)
        return self._all_reduce(tensor.clone(memory_format=torch.contiguous_format))

    def sum_each(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Sum tensors of one dtype in a single message."""
        if self.size == 1:
            return tensors
        total = self.sum(torch.cat([tensor.reshape(-1) for tensor in tensors]))
        parts = total.split([tensor.numel() for tensor in tensors])
        return tuple(part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True))

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's tensor."""
        return self.sum(tensor if self.rank == 0 else torch.zeros_like(tensor))

    def gather(self, number: int) -> list[int]:
        """Every rank's `number`, in the order of the ranks."""
        if self.size == 1:
            return [number]
        numbers = [number * (rank == self.rank) for rank in range(self.size)]
        return self.sum(torch.tensor(numbers, device=self.device)).tolist()

    def require_same(self, facts: dict[str, str]) -> None:
        """Raise on every rank unless all have the same `facts`, naming the first that differs."""
        if self.size == 1:
            return
        text = json.dumps(facts).encode()
        if len(set(self.gather(zlib.crc32(text)))) == 1:
            return
        table = torch.zeros(self.size, max(self.gather(len(text))), device=self.device)
        table[self.rank, : len(text)] = table.new_tensor([*text])
        first, *others = (
            json.loads(bytes(row).rstrip(b"\0")) for row in self.sum(table).int().tolist()
        )
        for rank, other in enumerate(others, 1):
            for name in first | other:
                if first.get(name) != other.get(name):
                    raise ValueError(
                        f"the ranks of process_group differ in {name}: {first.get(name)} on rank "
                        f"0, but {other.get(name)} on rank {rank}. Only their rows may differ, so "
                        "give all of them the same."
                    )

    def any(self, flag: bool) -> bool:
        """Is `flag` true on any rank? Raises `RankFailure` if another rank reports an error.

        Every sum begins with this vote. So a rank that has failed knows that the others' next
        message is a vote, and can report its failure in it.
        """
        if self.size == 1:
            return flag
        votes, failures = self._vote(flag, failed=False)
        if failures:
            raise RankFailure(
                f"{failures} other rank(s) of process_group failed during this step; their error "
                "gives the cause. The parameters are at the last accepted point."
            )
        return votes > 0

    def all(self, flag: bool) -> bool:
        return not self.any(not flag)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on any rank, it raises on every rank. Blocks may be nested."""
        try:
            yield
        except RankFailure:
            raise
        except BaseException as error:
            # Announce the error only once. The other ranks then leave all their nested blocks, and
            # would not answer a second vote.
            if self.size > 1 and not vars(error).get("_announced"):
                vars(error)["_announced"] = True
                with contextlib.suppress(RankFailure):
                    self._vote(False, failed=True)
            raise
        self.any(False)

    def _vote(self, flag: bool, failed: bool) -> list[int]:
        """The number of ranks whose `flag` is set, and the number that have failed."""
        ballot = torch.tensor([flag, failed], dtype=torch.int32, device=self.device)
        return self._all_reduce(ballot).tolist()

    def _all_reduce(self, tensor: Tensor) -> Tensor:
        try:
            dist.all_reduce(tensor, group=self.group)
        except RuntimeError as error:
            raise RankFailure(f"lost contact with a rank of process_group: {error}") from error
        return tensor


class GroupHandle:
    """Holds a process group through deepcopy and pickle, neither of which a group supports."""

    def __init__(self, group: Any, world: bool = False) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group={group!r} is not a process group of this rank; pass "
                "torch.distributed.group.WORLD or the result of new_group()."
            )
        self._group, self._world = group, world

    def get(self) -> Any:
        if not self._world:
            return self._group
        if not dist.is_initialized():
            raise RuntimeError(
                "this optimizer was pickled with process_group=WORLD; call "
                "torch.distributed.init_process_group() before stepping it."
            )
        return dist.group.WORLD

    def __deepcopy__(self, memo: dict[int, Any]) -> GroupHandle:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self._group is not None and self._group is not dist.group.WORLD:
            raise TypeError(
                "an optimizer whose process_group is not WORLD cannot be pickled; save its "
                "state_dict() instead."
            )
        return GroupHandle, (None, self._world or self._group is not None)

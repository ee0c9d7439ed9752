"""Which bound to use. Where both apply, each grows its own tree, and the first to finish wins.

Under a ridge either can be a hundred times faster than the other, and the gaps at the root do not
tell which. So the trees take turns at equal effort, and share the incumbent.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .least_squares import LeastSquares
from .limits import Clock, MemoryLimit
from .perspective import Perspective
from .superset import Superset
from .tree import FORBIDDEN, FREE, TAKEN, Incumbent, Nodes, Tree


def make_trees(incumbent: Incumbent, kept: Tensor, size: int, clock: Clock) -> list[Tree]:
    """A tree for each bound that applies to the incumbent's problem.

    Supports have at most `size` columns, and contain those listed in `kept`.
    """
    problem = incumbent.problem
    redundant = problem.redundant(kept)
    # A kept column that is redundant is left out of the fits, but still counts toward the size.
    size -= int(redundant[kept].sum())
    marks = torch.full_like(redundant, FREE, dtype=torch.int8).index_fill_(0, kept, TAKEN)
    marks = marks.masked_fill_(redundant, FORBIDDEN)[None]
    starts = torch.zeros_like(problem.means[None], dtype=torch.float32)
    root = Nodes(marks, problem.means.new_zeros(1), starts)
    trees, superset = [], None
    if isinstance(problem, LeastSquares):
        superset = Superset(problem, size, incumbent, clock)
        trees.append(Tree(root._replace(starts=starts[:, :0]), superset, size, incumbent))
    if problem.l2:
        trees.append(Tree(root, Perspective(size, incumbent, clock, superset), size, incumbent))
    return trees


def race(trees: list[Tree], clock: Clock, report: Callable[[], None]) -> None:
    """Grow the trees in turn until one is complete, calling `report` after each batch.

    A tree that runs out of memory drops out. Raises `MemoryLimit` if all do, and `TimeLimit` if the
    clock runs out.
    """
    efforts = {tree.grow(): 0.0 for tree in trees}
    while True:
        clock.check()
        growth = min(efforts, key=efforts.__getitem__)
        try:
            efforts[growth] += next(growth)
        except StopIteration:
            return
        except MemoryLimit:
            del efforts[growth]
            if not efforts:
                raise
        report()

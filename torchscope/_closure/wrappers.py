"""Modules that communicate by themselves: DistributedDataParallel and FSDP.

A rank whose closure has failed reports that in a vote (see `Ranks.any`). If the other ranks' next
message came from such a module instead, the two would be mixed up and the process would abort. So
the modules are kept from communicating where possible, and otherwise a vote comes first.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_leaves

from .._support.ranks import Ranks


@contextlib.contextmanager
def data_parallel(ranks: Ranks, params: list[Tensor], synchronised: bool) -> Iterator[None]:
    """A block for one call of a closure. `params` are the optimizer's.

    Unless `synchronised`, DistributedDataParallel modules run under `no_sync`. The optimizer then
    sends only the loss and the few gradients that matter.
    """
    with contextlib.ExitStack() as stack:
        call = _Call(ranks, params, synchronised, stack)
        stack.enter_context(nn.modules.module.register_module_forward_pre_hook(call.before_forward))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".*global hooks on modules")
        yield


class _Call:
    """The hooks of one call. What they change is undone when `stack` closes."""

    def __init__(
        self, ranks: Ranks, params: list[Tensor], synchronised: bool, stack: contextlib.ExitStack
    ) -> None:
        self._ranks, self._params, self._synchronised = ranks, set(params), synchronised
        self._stack, self._thread = stack, threading.get_ident()
        #: The modules inside those that were voted for. A vote for each layer would be slow.
        self._inner: set[nn.Module] = set()

    def before_forward(self, module: nn.Module, _: Any) -> None:
        replicated = isinstance(module, DistributedDataParallel)
        if not (replicated or _is_sharded(module)) or threading.get_ident() != self._thread:
            return
        communicates = True
        if isinstance(module, DistributedDataParallel):
            self._require_usable(module)
            if not self._synchronised:
                self._stack.enter_context(module.no_sync())
            reduces = module.require_backward_grad_sync and torch.is_grad_enabled()
            communicates = reduces or module.will_sync_module_buffers()
        if communicates and module not in self._inner:
            self._inner.update(inner for inner in module.modules() if inner is not module)
            self._ranks.any(False)
            self._stack.enter_context(module.register_forward_hook(self._after, prepend=True))

    def _after(self, module: nn.Module, _: Any, output: Any) -> None:
        """Vote when a backward pass reaches `output`, before the module sends any gradient."""
        tensors = [it for it in tree_leaves(output) if isinstance(it, Tensor) and it.requires_grad]
        if tensors:
            hook = torch.autograd.graph.register_multi_grad_hook(tensors, self._vote, mode="any")
            self._stack.callback(hook.remove)

    def _vote(self, _: Any) -> None:
        self._ranks.any(False)

    def _require_usable(self, module: DistributedDataParallel) -> None:
        if self._ranks.group is None and not self._params.isdisjoint(module.parameters()):
            raise ValueError(
                "the closure runs a DistributedDataParallel module, but process_group=None, so the "
                "ranks would disagree and hang; pass process_group=torch.distributed.group.WORLD."
            )
        if module.static_graph and torch.is_grad_enabled():
            raise ValueError(
                "the closure runs a DistributedDataParallel module with static_graph=True, but the "
                "search calls it under no_sync and changes its graph; wrap it with "
                "static_graph=False, or use a HeadLoss."
            )


def _is_sharded(module: nn.Module) -> bool:
    # FSDP is slow to import, and no module can be sharded before it has been.
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and isinstance(module, (fsdp.FSDPModule, fsdp.FullyShardedDataParallel))

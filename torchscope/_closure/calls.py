"""Calling the user's closure: its gradients, autocast, several ranks, and checks on its result."""

from __future__ import annotations

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._budget.budget import Budget
from .._head.gradients import withdraw_provisional
from .._search.protocol import Fit
from .._support.ranks import Ranks, several_processes
from .tracing.interception import Interceptor

Closure = Callable[[], Any]


class Skipped(Exception):
    """The closure returned None, as Lightning's does to skip a batch."""


class Caller:
    def __init__(self, budget: Budget, ranks: Ranks, share: float = 1.0) -> None:
        """The objective is the sum over the ranks of `share` times their losses."""
        self.budget, self.layout, self.ranks, self.share = budget, budget.layout, ranks, share
        self.closure: Closure = lambda: None
        #: The dtype of the autocast region around `step`, which the closure must still see.
        self.autocast: torch.dtype | None = None
        self.calls = 0
        #: Did the last call run `backward` itself?
        self.differentiates = True
        self.eps = self.layout.eps
        #: What the last call returned.
        self.last = torch.empty(0, dtype=self.layout.dtype, device=self.layout.device)
        #: A point at which an ordinary call is known to work.
        self.accepted = Fit(budget.free[:0], self.last, math.nan)

    def place(self, point: Fit) -> None:
        """Write `point` into the parameters, with zeros in all other coordinates."""
        self.layout.write(self.layout.spread(point.coords, point.values))

    def local(
        self,
        mode: Interceptor | None = None,
        leaf: Tensor | None = None,
        clear: bool = True,
        synchronised: bool = False,
    ) -> Tensor:
        """This rank's loss at the present parameters, which leaves its gradients in `.grad`.

        The closure runs under `mode`. `leaf` is a further tensor that needs a gradient. Gradients
        are first cleared if `clear`. DistributedDataParallel averages them only if `synchronised`.
        """
        if clear:
            self.layout.clear_gradients()
        leaves = self.layout.params if leaf is None else [leaf, *self.layout.params]
        before = [(tensor.grad, _version(tensor.grad)) for tensor in leaves]
        self.calls += 1
        with torch.enable_grad():
            with self._surroundings(mode, synchronised):
                loss = self._scalar(self.closure())
            if loss.requires_grad:
                withdraw_provisional(self.layout.params)
            self.differentiates = any(
                tensor.grad is not None and (tensor.grad is not old or _version(old) != version)
                for tensor, (old, version) in zip(leaves, before, strict=True)
            )
            if loss.requires_grad and not self.differentiates:
                loss.backward(inputs=leaves)
        self.last = loss.detach()
        self.eps = max(self.eps, torch.finfo(loss.dtype).eps)
        return self.last.to(self.layout.device, self.layout.dtype)

    def experiment(self, mode: Interceptor, leaf: Tensor | None = None) -> Tensor | None:
        """The loss from a call under a mode that alters the graph, or None if the closure fails
        only under that mode, as with activation checkpointing.

        An error is the user's own, and is raised, if it does not recur in a second call, or if an
        ordinary call at the `accepted` point fails too.
        """
        for attempt in range(2):
            try:
                loss = self.local(mode, leaf)
            except Skipped:
                raise
            except Exception as error:
                failure = error
            else:
                if attempt:
                    raise failure
                return loss
        probed = self.layout.read()
        self.place(self.accepted)
        self.local()
        self.layout.write(probed)
        return None

    def total(self, loss: Tensor, coords: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The loss and the gradient (in `coords`) of the last call, over all ranks.

        Both include the weight decay, which `local` leaves out.
        """
        gradient = self.layout.gradient()
        if coords is not None:
            gradient = gradient.index_select(0, coords)
        if self.ranks.size > 1:
            loss, gradient = self.ranks.sum_each(loss * self.share, gradient * self.share)
        if self.budget.weight_decays:
            penalty, extra = self.budget.decay_penalty(self.layout.read())
            loss, gradient = loss + penalty, gradient + (extra if coords is None else extra[coords])
        return loss, gradient

    def _scalar(self, loss: Any) -> Tensor:
        """What the closure returned, as a scalar tensor; or an error that says what is wrong."""
        if loss is None:
            if any(param.grad is not None and param.grad.any() for param in self.layout.params):
                raise TypeError(
                    "the closure ran backward() but returned None; end it with `return loss`."
                )
            raise Skipped
        if isinstance(loss, numbers.Real):
            return torch.tensor(float(loss), dtype=self.layout.dtype, device=self.layout.device)
        if not isinstance(loss, Tensor) or not loss.is_floating_point():
            raise TypeError(f"the closure returned {loss!r:.60}; return the loss, a float tensor.")
        if loss.numel() != 1:
            raise ValueError(
                f"the closure returned a vector of shape {tuple(loss.shape)}; return a scalar "
                "loss, for example with .mean()."
            )
        return loss.reshape(()) if loss.ndim else loss

    @contextlib.contextmanager
    def _surroundings(self, mode: Interceptor | None, synchronised: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.autocast is not None:
                stack.enter_context(torch.autocast(self.layout.device.type, self.autocast))
            if several_processes():
                stack.enter_context(self._local_gradients(synchronised))
            if mode is not None:
                # The compiler would trace the mode and recompile for every support.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
                stack.enter_context(mode)
            yield

    @contextlib.contextmanager
    def _local_gradients(self, synchronised: bool) -> Iterator[None]:
        """Put DistributedDataParallel modules under `no_sync` for one call.

        `total` then sends only the loss and the few gradients that matter, and a rank whose closure
        fails does not leave the others waiting inside `backward`.
        """
        ours = set(self.layout.params)
        with contextlib.ExitStack() as stack:

            def visit(module: nn.Module, _: Any) -> None:
                if not isinstance(module, nn.parallel.DistributedDataParallel):
                    return
                if self.ranks.group is None and not ours.isdisjoint(module.parameters()):
                    raise ValueError(
                        "the closure runs a DistributedDataParallel module, but process_group="
                        "None, so the ranks would disagree and hang; pass "
                        "process_group=torch.distributed.group.WORLD."
                    )
                if module.static_graph and torch.is_grad_enabled():
                    raise ValueError(
                        "the closure runs a DistributedDataParallel module with static_graph=True, "
                        "but the search calls it under no_sync and changes its graph; wrap it with "
                        "static_graph=False, or use a HeadLoss."
                    )
                if not synchronised:
                    stack.enter_context(module.no_sync())

            stack.enter_context(nn.modules.module.register_module_forward_pre_hook(visit))
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*global hooks on modules")
            yield


def _version(tensor: Tensor | None) -> int:
    return -1 if tensor is None else tensor._version

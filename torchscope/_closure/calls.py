"""Calling the user's closure: its gradients, autocast, several ranks, and checks on its result."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._head.gradients import withdraw_provisional
from .._search.protocol import Fit
from .._support.compiler import eagerly
from .._support.ranks import RankFailure, Ranks, several_processes
from .tracing.interception import WeightInterceptor
from .wrappers import data_parallel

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
        #: May compiled code use the weights? It must then run eagerly in intercepted calls.
        self.weights_in_compiled_code = True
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
        mode: AbstractContextManager[Any] | None = None,
        leaf: Tensor | None = None,
        clear: bool = True,
        synchronised: bool = False,
    ) -> Tensor:
        """This rank's loss at the present parameters, which leaves its gradients in `.grad`.

        The closure runs inside `mode`, which intercepts torch calls.
        `leaf` is a further tensor that needs a gradient. Gradients are first cleared if `clear`.
        DistributedDataParallel averages them only if `synchronised`.
        """
        if clear:
            self.layout.clear_gradients()
        leaves = self.layout.params if leaf is None else [leaf, *self.layout.params]
        before = [(tensor.grad, _version(tensor.grad)) for tensor in leaves]
        self.calls += 1
        with torch.enable_grad(), self._surroundings(mode, synchronised):
            loss = self._scalar(self._call())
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

    def experiment(self, mode: WeightInterceptor, leaf: Tensor | None = None) -> Tensor | None:
        """The loss from a call under a mode that alters the graph, or None if the closure fails
        only under that mode, as with activation checkpointing.

        An error is the user's own, and is raised, if it does not recur in a second call, or if an
        ordinary call at the `accepted` point fails too.
        """
        for attempt in range(2):
            try:
                loss = self.local(mode, leaf)
            except (Skipped, RankFailure):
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
    def _surroundings(
        self, mode: AbstractContextManager[Any] | None, synchronised: bool
    ) -> Iterator[None]:
        """A block for one call with its backward pass, which may run some layers again."""
        with contextlib.ExitStack() as stack:
            if several_processes():
                stack.enter_context(data_parallel(self.ranks, self.layout.params, synchronised))
            if mode is not None:
                if self.weights_in_compiled_code:
                    stack.enter_context(eagerly())
                stack.enter_context(mode)
            yield

    def _call(self) -> Any:
        if self.autocast is None:
            return self.closure()
        with torch.autocast(self.layout.device.type, self.autocast):
            return self.closure()


def _version(tensor: Tensor | None) -> int:
    return -1 if tensor is None else tensor._version

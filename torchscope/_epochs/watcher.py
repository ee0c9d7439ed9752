"""The `Watcher` turns each backward pass through one head into a `Reading`."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from .._closure.calls import Caller, Closure
from .._closure.tracing.interception import WeightInterceptor
from .._closure.tracing.products import Product, is_data
from .._head.losses.named import Canonical
from .._support.compiler import inside_compiled_function
from . import hooks
from .derivatives import Derivatives
from .errors import refuse
from .families import FAMILIES, Form
from .graph import Call, Graph, marked
from .readings import Reading, joined, penalty_of
from .recognition import identify, require_free_bias

# While no loop takes them in, as before the first step, batches are kept whole up to this
# number, and up to this many entries after the first.
_MAX_KEPT, _MAX_KEPT_ENTRIES = 16, 1 << 26


@dataclass
class Seen:
    """What has happened to the head outside any closure since the last step."""

    #: The batches that the loop has not taken in, each with the parameters that it was computed at.
    kept: list[tuple[Reading, Tensor]] = field(default_factory=list)
    #: The number of backward passes through the head, and of those that had to be forgotten.
    passes: int = 0
    forgotten: int = 0
    #: The `penalty_of` the gradients that reached the weight in any other backward pass.
    stray: Tensor | None = None
    #: Why a batch could not be read. It is raised by the step, not by the user's `backward`.
    error: ValueError | None = None
    #: The last pass's loss scale, and how often it fell. GradScaler lowers it at a skipped step.
    scale: Tensor | float = 0.0
    skipped: Tensor | int = 0

    def note_scale(self, scale: Tensor | float) -> None:
        if self.passes > 1 and isinstance(scale, Tensor):
            self.skipped = self.skipped + ((scale < self.scale) & (self.scale > 1))
        self.scale = scale


class Watcher:
    def __init__(self, layer: list[Tensor], module: nn.Module | None) -> None:
        """`layer` is the weight and perhaps its bias. `module` holds it, if that is known."""
        self.layer = layer
        self.form: Form | None = None
        #: The known losses that a batch is compared with while there is no form.
        self.families: list[type[Canonical]] = [*FAMILIES.values()]
        #: Takes in a batch at once, or returns False.
        self.sink: Callable[[], Callable[[Reading], bool] | None] = lambda: None
        self._paused = False
        #: Have batches come between the calls of a closure, as under Lightning's accumulation?
        self.accumulates = False
        self._seen = Seen()
        #: The batches of the running closure.
        self._own: list[Reading] | None = None
        self._traced = self._backpropagating = self.hooked = False
        self._arriving: Tensor | None = None
        self.attach(module)
        proxy, weight = weakref.proxy(self), layer[0]
        # The first hook also runs under `autograd.grad`, and only the second under `backward`.
        for handle in (
            weight.register_hook(
                torch.utils.hooks.unserializable_hook(lambda it: proxy.arrive(it))
            ),
            weight.register_post_accumulate_grad_hook(lambda _: proxy.accumulate()),
        ):
            weakref.finalize(self, handle.remove)

    def attach(self, module: nn.Module | None = None) -> None:
        """Hook the `nn.Linear` modules that have the weight, within `module` or anywhere."""
        for linear in hooks.linear_modules(
            self.layer[0], None if module is None else module.modules()
        ):
            hooks.attach(linear, self)
            self.hooked = True

    def take(self) -> Seen:
        """What was seen since the last call."""
        seen, self._seen = self._seen, Seen()
        return seen

    @contextlib.contextmanager
    def pause(self) -> Iterator[None]:
        """A block in which the head's calls are no batches, as in a full-batch fit."""
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def observe(self, module: nn.Module, features: Tensor, outputs: Tensor) -> Tensor:
        if self._paused or (self._traced and self._own is not None):
            return outputs
        with torch._C.DisableTorchFunctionSubclass():
            features = features.as_subclass(Tensor) if type(features) is hooks.Output else features
            ours = module.weight is self.layer[0] and outputs.grad_fn is not None
            if not (ours and is_data(features) and outputs.numel()):
                return outputs
            outputs = self.noted(features, outputs, module.bias, transposed=False)
        outputs.__class__ = hooks.Output
        return outputs

    def noted(self, features: Tensor, outputs: Tensor, bias: object, transposed: bool) -> Tensor:
        """`outputs`, to which `bias` was added, with a `Call` in their graph."""
        if self.layer[-1] is bias or len(self.layer) == 1:
            return marked(outputs, Call(weakref.ref(self), features, outputs.detach(), transposed))
        # The caller adds the bias later, so it is added here and then taken off again.
        if self.layer[1].numel() != outputs.shape[-1]:
            refuse(f"the parameter of shape {tuple(self.layer[1].shape)} is not the layer's bias")
        shift = self.layer[1].reshape(-1).to(outputs.dtype)
        return self.noted(features, outputs + shift, self.layer[1], transposed) - shift

    @contextlib.contextmanager
    def backpropagating(self, graph: Graph, inputs: Any = None) -> Iterator[None]:
        inputs = [inputs] if isinstance(inputs, Tensor) else inputs
        self._backpropagating = True
        try:
            if not self._paused and (not inputs or any(it is self.layer[0] for it in inputs)):
                self._read(graph)
            yield
        finally:
            self._backpropagating = False

    def arrive(self, gradient: Tensor) -> None:
        """The weight's hook. Outside a pass that is being read, `gradient` may be a stray one."""
        if not (self._backpropagating or self._paused):
            self._arriving = penalty_of(gradient, self.layer[0])

    def accumulate(self) -> None:
        """The weight's hook after the gradient that arrived last was added to `.grad`."""
        if not (self._backpropagating or self._paused) and self._arriving is not None:
            stray = self._seen.stray
            self._seen.stray = self._arriving if stray is None else stray + self._arriving

    def _read(self, graph: Graph) -> None:
        seen = self._seen
        if self._own is None and not seen.passes and self.sink() is None:
            # No loop is running that knows the form.
            self.form = None
        seen.passes += 1
        try:
            with torch.enable_grad(), torch.autocast(graph.root.device.type, enabled=False):
                reading = self._differentiated(graph)
                if self._own is not None:
                    self._own.append(reading)
                    return
                seen.note_scale(reading.factors[0] if reading.factors else 1.0)
                if self.form is None or not self._offer(reading := reading.unscaled(self.form)):
                    self._keep(reading)
        except ValueError as error:
            seen.error = error.with_traceback(None)

    def _differentiated(self, graph: Graph) -> Reading:
        penalised = any(graph.uses(param) for param in self.layer)
        with graph.cut_at_heads() if penalised else contextlib.nullcontext():
            derivatives = Derivatives(graph, self, self.layer)
            if self.form is not None:
                # A traced head adds its bias outside the call, so each step would wait for this.
                if not (self.form.bias_l2 or self._traced):
                    require_free_bias(derivatives)
                return derivatives.reading(self.form)
            self.form = identify(derivatives, self.families)
            # A batch that cannot tell is still read, so that the step can say what is wrong.
            reading = derivatives.reading(self.form or Form(None, 1, 0.0, 0.0, 0.0))
        return replace(reading, form=self.form)

    def _offer(self, reading: Reading) -> bool:
        sink = self.sink()
        return sink is not None and sink(reading)

    def _keep(self, reading: Reading) -> None:
        count = len(self._seen.kept)
        if count == _MAX_KEPT or count * reading.features.numel() > _MAX_KEPT_ENTRIES:
            self._seen.forgotten += 1
            return
        # The loader may refill the features' memory before the step.
        reading = replace(reading, features=reading.features.clone())
        self._seen.kept.append((reading, torch.cat([it.detach().reshape(-1) for it in self.layer])))

    def call(self, caller: Caller, closure: Closure, seen: Seen) -> Reading | None:
        """Run `closure`, and return its batch. None if it has none, but `seen` has.

        A head that is not called as an `nn.Linear` is found by tracing. If that only turns out now,
        the closure is run again.
        """
        form, self._traced = self.form, self._traced or not self.hooked
        self.accumulates = self.accumulates or seen.passes > 0
        own: list[Reading] = []
        self._own = own
        caller.closure = lambda: self._finished(closure())
        tracer = _Tracer(self) if self._traced else None
        try:
            caller.local(tracer, synchronised=True)
        finally:
            self._own, inside, caller.closure = None, self.take(), lambda: None
            caller.layout.clear_gradients()
        if not own and inside.error is None and inside.stray is None and seen.passes:
            return None
        if not self._traced and (not own or (inside.error and form is None)):
            self.form, self._traced = form, True
            try:
                return self.call(caller, closure, seen)
            except BaseException:
                self._traced = False
                raise
        if inside.error is not None:
            raise inside.error
        if not own:
            refuse("the loss was not seen to come from a product of the weight with features")
        if tracer is not None:
            caller.weights_in_compiled_code = tracer.in_compiled_code
        reading = joined(own)
        if self.accumulates and self.form is not None:
            # The closure is the last of several accumulated batches, and is treated as they are.
            return reading.unscaled(self.form)
        value = caller.last.to(reading.value)
        reading = reading.divided(_scale(reading, value))
        if inside.stray is not None:
            penalty = inside.stray if reading.penalty is None else inside.stray + reading.penalty
            reading = replace(reading, penalty=penalty, value=value)
        return reading

    def _finished(self, loss: Any) -> Any:
        """The closure's `loss`, which is read here unless the closure has backpropagated it."""
        with torch._C.DisableTorchFunctionSubclass():
            if not isinstance(loss, Tensor):
                return loss
            if loss.requires_grad and loss.numel() == 1 and not self._own:
                graph = Graph(loss)
                if graph.calls(self):
                    with self.backpropagating(graph):
                        graph.release()
            return loss.detach()


def _scale(reading: Reading, returned: Tensor) -> Tensor | float:
    """By how much the backpropagated loss was scaled over the one that the closure `returned`."""
    scale: Any = 1.0
    for count in range(1, len(reading.factors) + 1):
        other = math.prod(reading.factors[:count])
        if isinstance(other, Tensor) or isinstance(scale, Tensor) or other != scale:
            errors = [(reading.value - it * returned).abs() for it in (other, scale)]
            scale = torch.where(errors[0] < errors[1], other, scale)
    return scale


class _Tracer(WeightInterceptor):
    """Notes the products with the weight in a closure, however they are written."""

    def __init__(self, watcher: Watcher) -> None:
        super().__init__(watcher.layer[:1])
        self._watcher = watcher
        #: Was a product part of a function or module under `torch.compile`?
        self.in_compiled_code = False

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        if not torch.is_grad_enabled() or not product.count:
            return ordinary()
        self.in_compiled_code = self.in_compiled_code or inside_compiled_function()
        outputs = self._watcher.noted(
            product.features(), product.compute(), None, product.transposed
        )
        outputs.__class__ = hooks.Output
        return product.arrange(outputs)

"""How a batch is seen: a hook on the head, and a notice when its loss is backpropagated.

The hook stores each call's features in the graph, so they live exactly as long as the graph does.
It returns the outputs as an `Output`, a tensor that behaves like any other, passes its class on to
what is computed from it, and tells the observers when `backward` is called on it. At that moment
the graph is still whole, so the loss can be differentiated twice. Nothing before the head is
touched, and no global state is set.
"""

from __future__ import annotations

import contextlib
import gc
import weakref
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._support.compiler import never_compiled
from .graph import Graph, Observer

_BACKWARDS = (Tensor.backward, torch.autograd.backward)
_GRADIENT = vars(torch._C.TensorBase)["grad"].__get__
# These depend on a tensor's exact class.
_CLASS_SENSITIVE = {Tensor.__repr__, Tensor.__format__, Tensor.__reduce_ex__, Tensor.__deepcopy__}


class HeadObserver(Observer, Protocol):
    def observe(self, module: nn.Module, features: Tensor, outputs: Tensor) -> Tensor:
        """Take note of a call of `module`, and return the outputs that the caller is to get."""


class Output(Tensor):
    """A tensor that was computed from a head's outputs while gradients were recorded."""

    @classmethod
    @never_compiled
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            if func in _BACKWARDS:
                return _backward(func, args, kwargs)
            if func == _GRADIENT and not (args[0].is_leaf or args[0].retains_grad):
                # The compiler asks for it, and torch's warning would name this line.
                return None
            if func in _CLASS_SENSITIVE:
                args[0].__class__ = Tensor
                try:
                    return func(*args, **kwargs)
                finally:
                    args[0].__class__ = Output
            result = func(*args, **kwargs)
            for part in result if isinstance(result, tuple | list) else (result,):
                if type(part) is Tensor and (part.grad_fn is not None or _is_in_function()):
                    part.__class__ = Output
        return result


def _is_in_function() -> bool:
    """Is an `autograd.Function` running its `forward`, whose results join the graph afterwards?"""
    return not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def _backward(func: Any, args: Any, kwargs: dict[str, Any]) -> None:
    """Show the loss to the observers of its heads, and then call `func`, one of `_BACKWARDS`."""
    roots = [args[0]] if isinstance(args[0], Tensor) else [*args[0]]
    seeds = kwargs.get("gradient", kwargs.get("grad_tensors"))
    seeds = [seeds] * len(roots) if seeds is None or isinstance(seeds, Tensor) else seeds
    if not all(root.requires_grad for root in roots):
        return func(*args, **kwargs)
    with torch.enable_grad():
        terms = [
            r if s is None else (r * s.detach()).sum() for r, s in zip(roots, seeds, strict=True)
        ]
        loss = sum(terms[1:], terms[0])
    graph = Graph(loss)
    with contextlib.ExitStack() as stack:
        for observer in graph.observers() if loss.numel() == 1 else ():
            stack.enter_context(observer.backpropagating(graph, kwargs.get("inputs")))
        func(*args, **kwargs)
    if not (kwargs.get("retain_graph") or kwargs.get("create_graph")):
        graph.release()
    return None


def linear_modules(weight: Tensor, candidates: Iterable[object] | None = None) -> list[nn.Linear]:
    """The `nn.Linear` modules whose weight is `weight`.

    A tensor does not know its module, so without `candidates` this looks through all objects.
    """
    objects = gc.get_objects() if candidates is None else [*candidates]
    kinds = {
        kind
        for kind in set(map(type, objects))
        if issubclass(kind, nn.Linear) and kind.forward is nn.Linear.forward
    }
    modules: list[Any] = [each for each in objects if type(each) in kinds]
    return [each for each in modules if vars(each).get("_parameters", {}).get("weight") is weight]


def attach(module: nn.Linear, observer: HeadObserver) -> None:
    """Show `observer` the calls of `module` for as long as the observer lives."""
    hooked = vars(module).get("__getstate__")
    if not isinstance(hooked, _Hooked):
        hooked = _Hooked(module)
    hooked.add(observer)


class _Hooked:
    """A module's observers. It stands in for the module's `__getstate__`, so that pickles and
    copies of the module hold neither it nor the hook."""

    def __init__(self, module: nn.Linear) -> None:
        self._module = weakref.ref(module)
        self._handle = module.register_forward_hook(_forward_hook, prepend=True)
        self.observers: list[weakref.ref[HeadObserver]] = []
        vars(module)["__getstate__"] = self

    def add(self, observer: HeadObserver) -> None:
        self.observers = [*self.observers, weakref.ref(observer, self._remove)]

    def _remove(self, dead: object) -> None:
        self.observers = [each for each in self.observers if each is not dead]
        if not self.observers and (module := self._module()) is not None:
            self._handle.remove()
            del vars(module)["__getstate__"]

    def __call__(self) -> dict[str, Any]:
        module: Any = self._module()
        kind: Any = type(module)
        state = dict(kind.__getstate__(module))
        del state["__getstate__"]
        hooks = state["_forward_hooks"].items()
        state["_forward_hooks"] = OrderedDict(it for it in hooks if it[1] is not _forward_hook)
        return state


def _forward_hook(module: Any, inputs: tuple[Tensor], output: Tensor) -> Tensor:
    # TorchScript and the compiler read this function, and must find nothing in it to keep.
    if not torch.jit.is_scripting():  # noqa: SIM102
        if type(output) in (Tensor, Output) and output.requires_grad and not _is_capturing():
            return _observed(module, inputs, output)
    return output


def _is_capturing() -> bool:
    """Is the module being turned into one whole graph, as by `export` or `fullgraph=True`?"""
    if torch.compiler.is_dynamo_compiling():
        return _forbids_graph_breaks()
    return torch.jit.is_tracing()


def _forbids_graph_breaks() -> bool:
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return InstructionTranslator.current_tx().one_graph


# This is `torch.compiler.assume_constant_result`, whose import would take a second.
vars(_forbids_graph_breaks)["_dynamo_marked_constant"] = True


@never_compiled
def _observed(module: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
    hooked = vars(module).get("__getstate__")
    for reference in hooked.observers if hooked and inputs else ():
        if (observer := reference()) is not None:
            output = observer.observe(module, inputs[0], output)
    return output

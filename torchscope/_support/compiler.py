"""Running code under `torch.compile` eagerly, in one thread alone.

Calls are intercepted in eager code only. The compiler would trace the interception instead, and
compile again for each support. `torch.compiler.set_stance` prevents that, but for all threads.

torch has no public switch for one thread. The wrapper of a compiled function does call the original
while this thread's tracing context says that a fake kernel is running, so `eagerly` says that.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import threading
import traceback
from collections.abc import Iterator
from types import CodeType, SimpleNamespace
from typing import Any

import torch
from torch._compile import _disable_dynamo
from torch._guards import TracingContext, tracing

#: A decorator like `torch.compiler.disable`, which puts off the slow import of the compiler.
never_compiled = _disable_dynamo


def eagerly() -> contextlib.AbstractContextManager[Any]:
    """A block in which this thread runs compiled functions and modules as they were written."""
    return _SHARED_STANCE.force_eager() if _wrapper_code() is None else tracing(_EagerContext(None))


def inside_compiled_function() -> bool:
    """Was the caller reached through a compiled function or module? True if it cannot be told."""
    wrapper = _wrapper_code()
    frames = traceback.walk_stack(inspect.currentframe())
    return wrapper is None or any(frame.f_code is wrapper for frame, _ in frames)


@functools.cache
def _wrapper_code() -> CodeType | None:
    """The code of the wrapper of compiled functions, or None if it has no such way out."""
    from torch._dynamo.eval_frame import _TorchDynamoContext

    constants = _TorchDynamoContext.__call__.__code__.co_consts
    inner = [each for each in constants if isinstance(each, CodeType)]
    return next((code for code in inner if "in_kernel_invocation" in code.co_names), None)


class _EagerContext(TracingContext):
    @property
    def fake_mode(self) -> Any:
        # Any other reader, such as DTensor, would go on to use the mode.
        frame = inspect.currentframe()
        from_wrapper = frame and frame.f_back and frame.f_back.f_code is _wrapper_code()
        return SimpleNamespace(in_kernel_invocation=True) if from_wrapper else None

    @fake_mode.setter
    def fake_mode(self, _: Any) -> None:
        pass


class _SharedStance:
    """The stance, for versions of torch without that way out. The last thread restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def force_eager(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()


_SHARED_STANCE = _SharedStance()

"""Loading the compiled kernel, and calling it. `src/interface.hpp` documents the structures."""

from __future__ import annotations

import ctypes
import enum
import functools
import importlib.util
import threading
from collections.abc import Callable
from ctypes import c_double, c_int64, c_uint64, c_void_p
from typing import Any

#: The builds by the doubles in their vectors, the widest first.
_BUILDS = {8: "_avx512", 4: "_avx2", 2: "_baseline"}
#: The losses that the kernel has, in the order of `LossKind`.
LOSSES = ("squared", "logistic", "poisson", "gamma", "huber", "multinomial")
# How often a long step looks at the clock and lets Python handle Ctrl-C.
_POLL_SECONDS = 0.01
# Values of `Interruption` and of `Status`.
_ABORT, _OUT_OF_MEMORY = 2, 1


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Table(ctypes.Structure):
    _fields_ = (("data", c_void_p), *_fields(c_int64, "row_step column_step"))


class Head(ctypes.Structure):
    _fields_ = (
        ("X", Table),
        *_fields(c_int64, "is_double rows width"),
        ("held", c_void_p),
        *_fields(c_int64, "held_count loss"),
        *_fields(Table, "targets weights offsets"),
        *_fields(c_double, "delta l2 constant"),
        *_fields(c_int64, "outputs problems"),
        *_fields(c_double, "relative_tolerance absolute_tolerance loss_floor"),
        *_fields(c_int64, "first_weight output_step column_step first_bias"),
        *_fields(c_void_p, "unit_of pool_of kept quota coords"),
        ("coord_count", c_int64),
    )


class Task(ctypes.Structure):
    _fields_ = (
        *_fields(c_int64, "step threads tries"),
        ("allowance", c_double),
        ("returns", c_int64),
        ("seed", c_uint64),
        ("interrupted", c_int64),
        *_fields(c_void_p, "coords values"),
        *_fields(c_int64, "count capacity"),
        *_fields(c_double, "loss effort inflation gap reach extent"),
        *_fields(c_int64, "stop moved improvable falls_for_ever at_local_minimum"),
    )


class Step(enum.IntEnum):
    REFIT = 0
    FILL = 1
    EXCHANGE = 2
    ELIMINATE = 3
    KICK = 4
    KICK_FAR = 5


class KernelError(Exception):
    """The kernel met numbers that are not finite, or input that it cannot serve."""


def load(name: str) -> ctypes.CDLL | None:
    """One build of the kernel. None if it is missing, or its structures have another size."""
    spec = importlib.util.find_spec(f"{__package__}.{name}")
    if spec is None or spec.origin is None:
        return None
    try:
        build = ctypes.CDLL(spec.origin)
    except OSError:
        return None
    build.torchscope_close.restype = None
    expected = ctypes.sizeof(Head) + ctypes.sizeof(Task)
    return build if build.torchscope_interface_bytes() == expected else None


def usable_builds() -> list[str]:
    """The names of the builds that this processor can run, the fastest first."""
    baseline = load(_BUILDS[2])
    widest = 0 if baseline is None else baseline.torchscope_lanes()
    return [name for lanes, name in _BUILDS.items() if lanes <= widest]


@functools.cache
def library() -> ctypes.CDLL | None:
    """The fastest build for this processor, or None if the kernel was not built."""
    return next(filter(None, map(load, usable_builds())), None)


class Session:
    """The kernel's caches for one head and working set. Do not run it again after an exception."""

    def __init__(self, head: Head, arrays: object) -> None:
        """`arrays` owns the memory that `head` points to."""
        build = library()
        assert build is not None
        self._build, self._arrays, self._handle = build, arrays, c_void_p()
        _check(build.torchscope_open(ctypes.byref(head), ctypes.byref(self._handle)))

    def __del__(self) -> None:
        self._build.torchscope_close(self._handle)

    def __reduce__(self) -> Any:
        raise TypeError("a session of the compiled kernel cannot be copied.")

    def run(self, task: Task) -> None:
        """Run a short task on this thread."""
        _check(self._build.torchscope_run(self._handle, ctypes.byref(task)))

    def run_interruptibly(self, task: Task, arrays: object, expired: Callable[[], bool]) -> None:
        """Run a task on another thread, and end it early on Ctrl-C or once `expired()`.

        `arrays` owns the memory that `task` points to. The thread keeps it alive.
        """
        statuses, done = [], threading.Event()

        def work(_: object) -> None:
            statuses.append(self._build.torchscope_run(self._handle, ctypes.byref(task)))
            done.set()

        thread = threading.Thread(target=work, args=(arrays,))
        try:
            thread.start()
            while not done.wait(_POLL_SECONDS):
                task.interrupted = task.interrupted or expired()
        finally:
            task.interrupted = _ABORT
            if thread.ident is not None:
                done.wait()
        _check(statuses[0])


def _check(status: int) -> None:
    if status == _OUT_OF_MEMORY:
        raise MemoryError("the compiled kernel ran out of memory; lower sparsity.")
    if status:
        raise KernelError(status)

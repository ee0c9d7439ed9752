"""Forward passes that wait in front of a layer until it has been pruned.

Each layer should see the inputs that the pruned layers before it give. Running the model again for
every layer would take time quadratic in its depth, and running it block by block needs knowledge of
its structure. So the pass of each batch is suspended instead. Python can suspend a call only by
giving it a thread. These threads take turns with the caller's, and no two ever run at once.
"""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from queue import SimpleQueue

import torch

from .._support.compiler import eagerly
from .batches import Call
from .layers import Layer
from .products import Product, Watcher


class Abandoned(BaseException):
    """Unwinds a forward pass whose remainder is not needed. No `except Exception` stops it."""


class ModelRunner:
    """Runs calls in any thread under the settings of the thread that created it."""

    def __init__(self, layers: list[Layer]) -> None:
        self._layers = layers
        devices = {layer.weight.device for layer in layers}
        self._kinds = {d.type for d in devices if torch.amp.is_autocast_available(d.type)}
        self._casts = {
            kind: torch.get_autocast_dtype(kind)
            for kind in self._kinds
            if torch.is_autocast_enabled(kind)
        }
        self._stream = torch.cuda.current_stream() if "cuda" in self._kinds else None

    def run(self, call: Call, report: Callable[[Product], None]) -> None:
        """`report` gets each product before it is made, and may raise `Abandoned`."""

        def report_in_full_precision(product: Product) -> None:
            with self.autocast({}):
                report(product)

        if self._stream is not None:
            torch.cuda.set_stream(self._stream)
        with (
            contextlib.suppress(Abandoned),
            torch.no_grad(),
            self.autocast(self._casts),
            # Nothing can have been compiled before the compiler's slow import.
            eagerly() if "torch._dynamo" in sys.modules else contextlib.nullcontext(),
            Watcher(self._layers, report_in_full_precision),
        ):
            call.run()

    @contextlib.contextmanager
    def autocast(self, dtypes: dict[str, torch.dtype]) -> Iterator[None]:
        """Autocast to these dtypes by kind of device, and not at all on the others."""
        with contextlib.ExitStack() as stack:
            for kind in self._kinds:
                if kind in dtypes or torch.is_autocast_enabled(kind):
                    # A cache of cast weights would go on serving the dense ones.
                    cast = torch.autocast(kind, dtypes.get(kind), kind in dtypes, False)
                    stack.enter_context(cast)
            yield


class SuspendedPass:
    """A forward pass that runs only within `advance`. It must be closed."""

    def __init__(self, runner: ModelRunner, call: Call) -> None:
        #: The product that it waits in front of. None before its start and after its end.
        self._waiting: Product | None = None
        self._ended = False
        self._stops: frozenset[Layer] = frozenset()
        self._turns: SimpleQueue[None] = SimpleQueue()
        self._reports: SimpleQueue[Product | BaseException | None] = SimpleQueue()
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._run, runner, call), daemon=True
        )

    def advance(self, stops: frozenset[Layer]) -> Product | None:
        """Run on to the next product of one of the `stops`, unless it waits at one already.

        Returns that product, or None at the end of the pass.
        """
        self._stops = stops
        if self._ended or (self._waiting is not None and self._waiting.layer in self._stops):
            return self._waiting
        self._waiting = None
        if self._thread.ident is None:
            self._thread.start()
        else:
            self._turns.put(None)
        report = self._reports.get()
        self._ended = not isinstance(report, Product)
        if isinstance(report, BaseException):
            raise report
        self._waiting = report
        return report

    def close(self) -> None:
        """Abandon the pass. If it is running, as after Ctrl-C, this waits for its next stop."""
        self._waiting, self._ended = None, True
        self._turns.put(None)
        if self._thread.ident is not None:
            self._thread.join()

    def _run(self, runner: ModelRunner, call: Call) -> None:
        try:
            runner.run(call, self._wait)
        except BaseException as error:
            self._reports.put(error)
        else:
            self._reports.put(None)

    def _wait(self, product: Product) -> None:
        if not self._ended and product.layer in self._stops:
            self._reports.put(product)
            self._turns.get()
        if self._ended:
            raise Abandoned

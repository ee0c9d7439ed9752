import signal

import pytest
import torch
from support import KINDS

from torchscope._kernel import binding

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def without_kernel(monkeypatch):
    """As if it had not been built."""
    monkeypatch.setattr(binding, "library", lambda: None)


@pytest.fixture(params=["kernel", "torch"])
def engine(request):
    if request.param == "torch":
        request.getfixturevalue("without_kernel")
    return request.param


@pytest.fixture
def interruptible():
    """Ctrl-C raises, also in a process that a shell has started in the background."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)

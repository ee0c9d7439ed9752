"""Eval mode for the modules of a backbone, which may be a module, a method or any function."""

from __future__ import annotations

import contextlib
import functools
import inspect
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn


@contextlib.contextmanager
def evaluating(backbone: Any, *selectors: Any) -> Iterator[None]:
    """A block in which these callables run their modules in eval mode. The modes are restored."""
    modes: dict[nn.Module, bool] = {}
    thread = threading.get_ident()

    def switch(module: nn.Module) -> None:
        if module not in modes:
            modes.update({each: each.training for each in module.modules() if each not in modes})
            module.eval()

    def before_forward(module: nn.Module, _: Any) -> None:
        if not torch.compiler.is_compiling() and threading.get_ident() == thread:
            switch(module)

    try:
        with contextlib.ExitStack() as stack:
            for function in (backbone, *selectors):
                for module in _modules_named_by(function):
                    switch(module)
            if backbone is not None and not isinstance(backbone, nn.Module):
                # A function can also reach modules that it does not name.
                hook = nn.modules.module.register_module_forward_pre_hook(before_forward)
                stack.enter_context(hook)
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", ".*global hooks on modules")
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def _modules_named_by(function: Any) -> list[nn.Module]:
    """The modules that `function` is, is a method of, or has as arguments or variables.

    A hook would miss those whose methods are called directly, and those in compiled code.
    """
    if isinstance(function, functools.partial):
        parts = (function.func, *function.args, *function.keywords.values())
        return [module for part in parts for module in _modules_named_by(part)]
    if not isinstance(function, nn.Module):
        function = inspect.unwrap(function, stop=inspect.ismethod)
    values = [function]
    if inspect.isfunction(function):
        # This raises if a variable of the enclosing function has no value yet.
        with contextlib.suppress(ValueError):
            variables = inspect.getclosurevars(function)
            values += [*variables.nonlocals.values(), *variables.globals.values()]
    owners = [value.__self__ if inspect.ismethod(value) else value for value in values]
    return [owner for owner in owners if isinstance(owner, nn.Module)]

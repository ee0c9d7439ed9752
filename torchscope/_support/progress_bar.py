"""When and how a progress bar is shown."""

from __future__ import annotations

import sys
from typing import Any

from tqdm.auto import tqdm


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A tqdm bar with these `options`, shown or hidden as `show` says.

    With `show=None` it appears only after two seconds, and only at a terminal or in a notebook.
    """
    if show is not None:
        return tqdm(disable=not show, **options)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(disable=not watched, delay=2.0, leave=False, **options)

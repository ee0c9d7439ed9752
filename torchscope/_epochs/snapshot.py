"""The parameters as a step left them, to notice a change by the user and to undo a failed step."""

from __future__ import annotations

import torch

from .._budget.layout import Layout


class Snapshot:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._copies = [param.detach().clone() for param in layout.params]
        self._versions = self._present_versions()

    def restore(self) -> None:
        self._layout.write(self._layout.join(self._copies))

    def is_untouched(self) -> bool:
        """Has nobody written to the parameters, as far as torch knows?"""
        return self._versions == self._present_versions()

    def has_same_values(self) -> bool:
        """Do the parameters equal the copies? If so, they count as untouched again."""
        # A write through `.data` is seen only in the values, and on a device that would be a wait.
        if self._layout.device.type != "cpu" and self.is_untouched():
            return True
        if not all(map(torch.equal, self._layout.params, self._copies)):
            return False
        self._versions = self._present_versions()
        return True

    def _present_versions(self) -> list[int]:
        return [param._version for param in self._layout.params]

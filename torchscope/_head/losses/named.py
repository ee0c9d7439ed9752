"""The table from a loss's name to its class. Other layers import the classes from here."""

from __future__ import annotations

from .base import Canonical, Derivatives, Loss
from .classification import Logistic, Multinomial
from .custom import Differentiated, LossFunction
from .regression import Gamma, Huber, Poisson, Squared
from .survival import Cox

__all__ = [
    "LOSSES",
    "Canonical",
    "Cox",
    "Derivatives",
    "Gamma",
    "Huber",
    "Logistic",
    "Loss",
    "Multinomial",
    "Poisson",
    "Squared",
    "loss_class",
]

#: A plain closure is compared with the `Canonical` ones in this order.
LOSSES: dict[str, type[Loss]] = {
    loss.name: loss for loss in (Squared, Logistic, Multinomial, Poisson, Gamma, Huber, Cox)
}


def loss_class(loss: str | LossFunction) -> type[Loss]:
    """The class behind the `loss` argument of a `HeadLoss`."""
    return Differentiated if callable(loss) else LOSSES[loss]

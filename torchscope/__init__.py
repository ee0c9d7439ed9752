from ._head_loss import HeadLoss
from ._optimizer import SpliceOptimizer
from ._result import Result

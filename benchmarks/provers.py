"""Exact solvers on a `Problem`, each with a time limit. Peers are imported when they are used."""

import contextlib
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from common import timed

import torchscope

_LEAPS = """
arguments <- commandArgs(TRUE); size <- as.integer(arguments[2])
data <- as.matrix(read.table(arguments[1])); suppressMessages(library(leaps))
start <- Sys.time()
fit <- regsubsets(data[, -1], data[, 1], nvmax = size, really.big = TRUE)
cat(as.numeric(Sys.time() - start, units = "secs"), which(summary(fit)$which[size, -1]) - 1)
"""
# Allowed for starting R and reading the data, which is not timed.
_R_START = 1.0


class Outcome(NamedTuple):
    seconds: float
    proved: bool
    #: The best support found, and the relative gap left; None if the solver does not tell.
    support: list[int] | None = None
    gap: float | None = None


def certified(problem, time_limit):
    """The search and the proof, from a new head. Returns the outcome and the certificate."""

    def run():
        X = problem.X
        head = torch.nn.Linear(X.shape[1], 1, dtype=X.dtype, device=X.device)
        loss = torchscope.HeadLoss(head, X, problem.y, problem.loss, l2=problem.l2)
        optimizer = torchscope.SpliceOptimizer(head, problem.sparsity)
        return torchscope.certify(optimizer, loss, max_time=time_limit, progress=False)

    seconds, found = timed(run)
    return Outcome(seconds, found.proved, found.support.tolist(), found.gap), found


def _centred(problem):
    return (part.numpy() - part.numpy().mean(0) for part in (problem.X, problem.y))


def leaps(problem, time_limit):
    """Furnival and Wilson's method in R. It solves all the smaller sizes on its way."""
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(subprocess.TimeoutExpired):
        data = Path(folder) / "data.txt"
        np.savetxt(data, np.column_stack([problem.y, problem.X]))
        command = ["Rscript", "-e", _LEAPS.strip().replace("\n", "; "), data, str(problem.sparsity)]
        output = subprocess.check_output(command, text=True, timeout=time_limit + _R_START)
        seconds, *support = output.split()
        return Outcome(float(seconds), True, [int(column) for column in support], 0.0)
    return Outcome(time_limit, False)


def gurobi(problem, time_limit, big_m):
    """A mixed-integer program with `|w| <= big_m`. It fits the free licence up to p=100."""
    import gurobipy

    start = time.perf_counter()
    X, y = _centred(problem)
    settings = {"OutputFlag": 0, "Threads": torch.get_num_threads(), "MIPGap": 1e-6}
    with gurobipy.Env(params=settings) as env, gurobipy.Model(env=env) as model:
        weight = model.addMVar(X.shape[1], lb=-big_m, ub=big_m)
        used = model.addMVar(X.shape[1], vtype="B")
        model.addConstr(weight <= big_m * used)
        model.addConstr(weight >= -big_m * used)
        model.addConstr(used.sum() <= problem.sparsity)
        model.setObjective(weight @ (X.T @ X) @ weight - 2 * (y @ X) @ weight + y @ y)
        model.Params.TimeLimit = time_limit
        model.optimize()
        proved, support = model.Status == gurobipy.GRB.OPTIMAL, np.flatnonzero(used.X > 0.5)
        return Outcome(time.perf_counter() - start, proved, support.tolist(), model.MIPGap)


def el0ps(problem, time_limit, price):
    """Least squares with a ridge, and a `price` for each weight in place of the count."""
    # One thread needs no MPI. Its dependencies load the MPI library whenever mpi4py is present.
    sys.modules.setdefault("mpi4py", None)
    from el0ps.datafit import Leastsquares
    from el0ps.penalty import L2norm
    from el0ps.solver import BnbSolver, Status
    from pybnb import Solver

    X, y = _centred(problem)
    # Its loss is half the sum of squares, and its tolerances suit a target of norm 1.
    rows, unit = len(y), np.linalg.norm(y)
    # el0ps has no option for pybnb's serial mode.
    with mock.patch("pybnb.Solver", functools.partial(Solver, comm=None)):
        solver = BnbSolver(relative_gap=1e-6, time_limit=time_limit, simpruning=False)
    result = solver.solve(
        Leastsquares(y / unit),
        L2norm(problem.l2 / 4),
        np.asfortranarray(X / rows**0.5),
        price * rows / 2 / unit**2,
    )
    support = np.flatnonzero(result.x).tolist()
    return Outcome(result.solve_time, result.status == Status.OPTIMAL, support)

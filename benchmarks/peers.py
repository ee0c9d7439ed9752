"""Other solvers on a `Problem`. Each returns (weight, bias), and is imported when used."""

import contextlib
import io
import warnings

import numpy as np
import torch


def _standardised(problem):
    X = problem.X.numpy()
    spread = X.std(0)
    return (X - X.mean(0)) / np.where(spread > 0, spread, 1.0)


def abess(problem, **options):
    import abess

    model = abess.LinearRegression if problem.loss == "squared" else abess.LogisticRegression
    # abess adds alpha |w|^2 to the summed log-loss.
    ridge = {"alpha": [len(problem.y) * problem.l2 / 2]} if problem.l2 else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = model(
            support_size=[problem.sparsity], thread=torch.get_num_threads(), **ridge, **options
        )
        fitted.fit(problem.X.numpy(), problem.y.numpy())
    return fitted.coef_, float(np.ravel(fitted.intercept_)[0])


def jax_numpy():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax.numpy


def skscope(problem, solver="ScopeSolver", standardise=False, **options):
    import skscope

    jnp = jax_numpy()
    X = jnp.asarray(_standardised(problem) if standardise else problem.X.numpy())
    y = jnp.asarray(problem.y.numpy())

    def objective(point):
        outputs = X @ point[1:] + point[0]
        if problem.loss == "squared":
            terms = (outputs - y) ** 2
        else:
            terms = jnp.logaddexp(0, outputs) - y * outputs
        return terms.mean() + problem.l2 / 2 * (point[1:] ** 2).sum()

    # The intercept is coordinate 0, which is always kept and takes one place of the budget.
    method = getattr(skscope, solver)(
        X.shape[1] + 1, problem.sparsity + 1, preselect=[0], **options
    )
    point = np.array(method.solve(objective, jit=True))
    # ScopeSolver now and then gives the intercept's place to one more weight.
    return largest(point[1:], problem.sparsity), point[0]


def omp(problem, standardise=False):
    from sklearn.linear_model import OrthogonalMatchingPursuit

    X = _standardised(problem) if standardise else problem.X.numpy()
    model = OrthogonalMatchingPursuit(n_nonzero_coefs=problem.sparsity, precompute=False)
    model.fit(X, problem.y.numpy())
    return model.coef_, model.intercept_


def l0learn(problem):
    """L0Learn's path, which has no threads of its own, at its largest size within the budget."""
    import fastsparsegams

    y = problem.y.numpy().astype(float)
    options = {"loss": "SquaredError", "penalty": "L0"}
    if problem.loss == "logistic":
        # Its ridge is on the summed loss and on columns of length 1.
        ridge = problem.l2 / 2
        options = {"loss": "Logistic", "penalty": "L0L2", "gamma_min": ridge, "gamma_max": ridge}
        options, y = options | {"num_gamma": 1}, 2 * y - 1
    # It takes only an array of its own, by columns.
    X = np.array(problem.X.numpy(), float, order="F")
    fitted = fastsparsegams.fit(X, y, max_support_size=problem.sparsity, **options)
    path = fitted.coeffs[0].toarray().T
    return largest(
        max(path, key=lambda w: min(np.count_nonzero(w), problem.sparsity)), problem.sparsity
    ), 0.0


def okridge_beam(problem):
    from okridge.tree import BNBTree

    y = problem.y.numpy()
    with contextlib.redirect_stdout(io.StringIO()):
        tree = BNBTree(_standardised(problem), y - y.mean(), lambda2=1e-8)
        answer = tree.solve(problem.sparsity, time_limit=-1)
    return next(part for part in answer if np.ndim(part) == 1), y.mean()


def lasso(problem, fit_intercept=True):
    """The lasso path, truncated where it first has `sparsity` features."""
    from sklearn.linear_model import LogisticRegression, lars_path

    X = _standardised(problem) if fit_intercept else problem.X.numpy()
    y, wanted = problem.y.numpy(), problem.sparsity
    if problem.loss == "squared":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            path = lars_path(X, y - y.mean(), method="lasso", max_iter=5 * wanted)[2].T
        weight = next((w for w in path if np.count_nonzero(w) >= wanted), path[-1])
        return largest(weight, wanted), 0.0

    def solve(strength):
        model = LogisticRegression(l1_ratio=1.0, C=strength, solver="liblinear", random_state=0)
        model.set_params(fit_intercept=fit_intercept, intercept_scaling=10.0)
        return model.fit(X, y).coef_[0]

    low, high = 1 / np.abs(X.T @ (y - y.mean())).max(), 1e3
    weight = None
    for _ in range(12):
        middle = (low * high) ** 0.5
        trial = solve(middle)
        if np.count_nonzero(trial) < wanted:
            low = middle
        else:
            high, weight = middle, trial
            if np.count_nonzero(trial) == wanted:
                break
    return largest(trial if weight is None else weight, wanted), 0.0


def largest(weight, count):
    kept = np.zeros_like(weight)
    top = np.argsort(-np.abs(weight), kind="stable")[:count]
    kept[top] = weight[top]
    return kept

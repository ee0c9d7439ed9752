// The refit on a support: Newton's method with backtracking, as in `_solvers/newton.py`.
#pragma once

#include "cholesky.hpp"
#include "hessian.hpp"

class Newton {
public:
  // `constant_hessian` is that of a quadratic loss if its rows are at hand, and else null.
  Newton(Problem &owner, Fit &start, Hessian *constant_hessian)
      : problem(owner), fit(start), count(count_of(fit.positions)), known(constant_hessian) {
    fit.serial = ++problem.refits;
  }

  // Minimise in place. Gives up once the loss cannot get below `cutoff`. If the fit's values are
  // far worse than those of `origin`, it begins at the latter or at zero.
  void minimise(const Fit &origin, double cutoff) {
    accept(best_start(origin));
    Fit trial = fit;
    double length = 1;
    for (int iteration = 0; iteration < MAX_ITERATIONS && is_unfinished(length); iteration++) {
      if (fit.loss - MAX_GAIN * decrement >= cutoff) {
        fit.stop = ABANDONED;
        return;
      }
      for (int a = 0; a < count; a++)
        trial.values[a] = fit.values[a] + length * fit.step[a];
      // Huber's loss is piecewise quadratic, so its true curvature is best as long as steps
      // succeed.
      double damping = length == 1 ? huber_damping / 10 : std::min(1.0, huber_damping * 10);
      Derivatives there = problem.evaluate(trial, std::max(damping, LEAST_HUBER_DAMPING));
      if (there.value < fit.loss - ARMIJO * length * decrement) {
        fit.values = trial.values;
        huber_damping = std::max(damping, LEAST_HUBER_DAMPING);
        accept(there);
        length = 1;
      } else {
        length *= BACKTRACK;
      }
    }
    finish(length);
  }

private:
  // A quadratic loss falls by half a Newton decrement, and an exponential tail by a whole one.
  static constexpr double MAX_GAIN = 1.25, ARMIJO = 1e-4, BACKTRACK = 0.3;
  // A decrement of this many tolerances cannot be put down to rounding.
  static constexpr double CLEAR_GAIN = 1e3, LEAST_HUBER_DAMPING = 1e-6;
  // A start whose loss is higher than its origin's by this share has overshot.
  static constexpr double OVERSHOOT = 0.1;
  static constexpr int MAX_ITERATIONS = 200;
  // The Hessian is summed over so many rows at a time, in square tiles that fit in the registers.
  static constexpr int CHUNK = 512, TILE = LANES == 8 ? 4 : 3;

  Problem &problem;
  Fit &fit;
  const int count;
  Hessian *const known;
  Matrix factor;
  bool factorised = false;
  // Minus the gradient times the step.
  double decrement = 0, huber_damping = 0.1;

  // A model's minimiser can overshoot, and weights may have been fitted to other data.
  Derivatives best_start(const Fit &origin) {
    Derivatives best = problem.evaluate(fit, huber_damping);
    if (best.value < origin.loss + OVERSHOOT * std::abs(origin.loss) ||
        (problem.is_quadratic() && best.value < INF))
      return best;
    Fit zero{fit.positions, std::vector<double>(count), {}}, kept = zero;
    for (int a = 0; a < count; a++)
      for (int b = 0; b < count_of(origin.positions); b++)
        if (origin.positions[b] == fit.positions[a])
          kept.values[a] = origin.values[b];
    for (const Fit *other : {&kept, &zero})
      if (Derivatives there = problem.evaluate(*other, huber_damping); there.value < best.value)
        fit.values = other->values, best = std::move(there);
    return best;
  }

  bool is_unfinished(double length) const {
    return decrement * length > problem.tolerance(fit.loss) && fit.loss > problem.head.loss_floor;
  }

  void finish(double length) {
    double least = problem.tolerance(fit.loss);
    // The last step is too small to show in the loss, but it squares the weights' error.
    for (int a = 0; a < count && decrement <= least; a++)
      fit.values[a] += fit.step[a];
    bool fell_short = decrement > CLEAR_GAIN * least && fit.loss > problem.head.loss_floor;
    fit.stop = !fell_short ? MINIMUM : decrement * length > least ? ITERATIONS : LINE_SEARCH;
  }

  // Take the loss at the fit's present values, and compute the step from there.
  void accept(const Derivatives &at) {
    fit.loss = at.value;
    fit.step.assign(count, 0);
    decrement = 0;
    if (fit.loss == INF)
      return;
    for (int a = 0; a < count; a++) {
      int position = fit.positions[a];
      fit.step[a] = -dot(column(a), at.gradient[output(a)], padded(problem.loss.rows)) -
                    problem.ridge(position) * fit.values[a];
    }
    if (!factorised || !problem.is_quadratic()) {
      factor = known ? known_hessian() : computed_hessian(at);
      factorise(factor, count, problem.loss.kind == SOFTMAX ? 1e-10 : 1e-14);
      factorised = true;
      double rows = known ? 0 : problem.loss.rows;
      problem.effort += PRODUCT_MS * count * count * (rows + count + 100);
    }
    std::vector<double> descent = fit.step;
    solve(factor, fit.step.data(), count);
    decrement = dot(descent.data(), fit.step.data(), count);
    if (!std::isfinite(decrement))
      throw NOT_FINITE;
  }

  const double *column(int a) {
    return problem.columns->column(fit.positions[a] / problem.outputs);
  }
  int output(int a) const { return fit.positions[a] % problem.outputs; }

  Matrix known_hessian() {
    Matrix hessian(count, count);
    known->compute(fit.positions);
    for (int a = 0; a < count; a++) {
      const double *row = known->row(fit.positions[a]);
      for (int b = 0; b <= a; b++)
        hessian[a][b] = row[fit.positions[b]];
      hessian[a][a] /= 1 + known->damping;
    }
    return hessian;
  }

  Matrix computed_hessian(const Derivatives &at) {
    Matrix hessian(count, count);
    std::vector<std::vector<int>> of_output(problem.outputs);
    for (int a = 0; a < count; a++) {
      of_output[output(a)].push_back(a);
      hessian[a][a] = problem.ridge(fit.positions[a]);
    }
    for (int k = 0; k < problem.outputs; k++)
      for (int l = 0; l <= k; l++)
        if (problem.loss.couples(k, l))
          add_block(of_output[k], of_output[l], problem.loss.curvature(at, k, l), hessian);
    return hessian;
  }

  // Add the products of the columns `left` with the columns `right` under the rows' `curvature`.
  void add_block(const std::vector<int> &left, const std::vector<int> &right,
                 const Array &curvature, Matrix &hessian) {
    bool symmetric = &left == &right;
    for (int first = 0; first < count_of(curvature); first += CHUNK)
      for (int a = 0; a < count_of(left); a += TILE)
        for (int b = 0; b < (symmetric ? a + 1 : count_of(right)); b += TILE) {
          const double *lefts[TILE], *rights[TILE];
          for (int t = 0; t < TILE; t++) {
            lefts[t] = column(left[std::min(a + t, count_of(left) - 1)]);
            rights[t] = column(right[std::min(b + t, count_of(right) - 1)]);
          }
          double sums[TILE][TILE];
          sum_tile(lefts, rights, curvature, first, sums);
          for (int t = 0; t < TILE && a + t < count_of(left); t++)
            for (int u = 0; u < TILE && b + u < (symmetric ? a + t + 1 : count_of(right)); u++) {
              auto [low, high] = std::minmax(left[a + t], right[b + u]);
              hessian[high][low] += sums[t][u];
            }
        }
  }

  static void sum_tile(const double *const *lefts, const double *const *rights,
                       const Array &curvature, int first, double (&sums)[TILE][TILE]) {
    Vec totals[TILE][TILE] = {};
    for (int i = first, end = std::min(first + CHUNK, count_of(curvature)); i < end; i += LANES)
#pragma GCC unroll 4
      for (int t = 0; t < TILE; t++) {
        Vec weighted = load(lefts[t] + i) * load(&curvature[i]);
#pragma GCC unroll 4
        for (int u = 0; u < TILE; u++)
          totals[t][u] += weighted * load(rights[u] + i);
      }
#pragma GCC unroll 4
    for (int t = 0; t < TILE; t++)
#pragma GCC unroll 4
      for (int u = 0; u < TILE; u++)
        sums[t][u] = sum(totals[t][u]);
  }
};

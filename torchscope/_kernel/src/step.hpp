// One step of the search on one problem, and what is reported about it.
#pragma once

#include "elimination.hpp"
#include "kicks.hpp"

// The fields are `Task`'s.
struct Report {
  double effort = 0, inflation = 1, gap = INF, reach = 0, extent = 0;
  bool moved = false, improvable = false, falls_for_ever = false, at_local_minimum = false;
};

// Moves of an inexact model in one step, each of which takes a pass over the working set.
constexpr int MAX_MOVES = 24;
// As in `_head/objective/separation.py`.
constexpr double LONG_STEP = 0.3, DISTANCE = 40;

inline std::vector<int> sorted(std::vector<int> positions) {
  std::sort(positions.begin(), positions.end());
  return positions;
}

// A fit from backward elimination or from kicks. It may be no better than `fit`.
inline Fit escaped(Descent &descent, const Fit &fit, const Task &task) {
  if (task.step == ELIMINATE) {
    Fit remainder = Elimination(descent, fit).remainder();
    if (descent.is_interrupted() || sorted(remainder.positions) == sorted(fit.positions))
      return fit;
    remainder = descent.refitted(std::move(remainder), fit);
    descent.exchange(remainder, MAX_MOVES, int(task.tries));
    return remainder;
  }
  // The effort is counted from here, so that it does not matter what an earlier step has cached.
  descent.model(fit).hessian->forget_uses();
  descent.problem.effort = 0;
  Kicks kicks(descent, task.seed);
  return kicks.run(task.step == KICK_FAR ? kicks.far_from(fit) : fit, task.allowance, task.returns);
}

// The evidence on whether the problem is easy. See `is_easy` in `_search/effort.py`.
inline void report_evidence(Descent &descent, const Fit &fit, Report &report) {
  const Tableau &tableau = descent.model(fit);
  Prices prices(tableau);
  std::vector<Move> best = prices.additions(1, false);
  report.inflation = tableau.inflation();
  for (int unit : tableau.live_units())
    if (!best.empty() && descent.problem.units[unit].may_leave)
      report.gap = std::min(report.gap, prices.cost(unit) / best[0].profit);
}

// The evidence on whether the loss has a minimiser. See `_head/objective/separation.py`.
inline void report_reach(Problem &problem, const Fit &fit, Report &report) {
  Matrix changes(problem.outputs, problem.loss.rows), predictors = changes;
  problem.predict(fit.positions, fit.step, changes);
  problem.predict(fit.positions, fit.values, predictors);
  // Softmax does not see what all outputs of a row share.
  for (int i = 0; i < problem.loss.rows && problem.loss.kind == SOFTMAX; i++)
    for (int k = problem.outputs - 1; k >= 0; k--)
      changes[k][i] -= changes[0][i];
  bool solved = fit.stop == MINIMUM && problem.is_improvable(fit);
  report.reach = solved ? problem.loss.largest(changes) : INF;
  report.extent = problem.loss.largest(predictors);
  if (problem.loss.kind != SOFTMAX || !solved || report.reach <= LONG_STEP)
    return;
  // Torch's test has a Hessian block for each class, and can miss classes that recede together.
  Fit far = fit;
  for (int a = 0; a < count_of(fit.values); a++)
    far.values[a] += fit.step[a] * DISTANCE / report.reach;
  double rise = problem.evaluate(far).value - fit.loss;
  report.falls_for_ever = rise <= DISTANCE * problem.tolerance(fit.loss);
}

// Take the task's step from `fit`, which has been refitted, and replace it by the result.
inline Report take_step(Descent &descent, Fit &fit, const Task &task) {
  Problem &problem = descent.problem;
  Report report;
  std::vector<int> before = sorted(fit.positions);
  if (task.step == FILL)
    descent.fill(fit);
  if (task.step == FILL || task.step == EXCHANGE) {
    report.at_local_minimum = descent.exchange(fit, MAX_MOVES, int(task.tries));
  } else if (task.step != REFIT) {
    report.at_local_minimum = true;
    problem.effort = 0;
    if (Fit other = problem.is_improvable(fit) ? escaped(descent, fit, task) : fit;
        problem.is_better(other, fit)) {
      fit = std::move(other);
      report.at_local_minimum = descent.exchange(fit, MAX_MOVES, int(task.tries));
    }
    report.effort = problem.effort;
  }
  report.moved = sorted(fit.positions) != before;
  report.improvable = problem.is_improvable(fit);
  if (task.step != REFIT && report.improvable && !descent.is_interrupted())
    report_evidence(descent, fit, report);
  if (!problem.is_quadratic())
    report_reach(problem, fit, report);
  return report;
}

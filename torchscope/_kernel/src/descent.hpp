// Filling and exchanging, as in `_search/descent.py`: the tableau proposes, and a refit decides.
#pragma once

#include "newton.hpp"
#include "prices.hpp"

#include <unordered_set>

// SplitMix64's output function: a hash whose bits all look independent.
inline std::uint64_t scrambled(std::uint64_t key) {
  key += 0x9e3779b97f4a7c15;
  key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9;
  key = (key ^ key >> 27) * 0x94d049bb133111eb;
  return key ^ key >> 31;
}

// Supports by a hash that ignores their order.
class Supports {
public:
  // False if it was there already.
  bool insert(const std::vector<int> &positions) {
    std::uint64_t key = 0;
    for (int position : positions)
      key += scrambled(position);
    return keys.insert(key).second;
  }

private:
  std::unordered_set<std::uint64_t> keys;
};

class Descent {
public:
  Problem problem;
  // A quadratic loss has one Hessian for all fits, and outputs with the same columns may share it.
  std::shared_ptr<Hessian> constant_hessian;
  // Set by another thread when the search is to end early.
  const std::int64_t *interruption = nullptr;

  explicit Descent(Problem own) : problem(std::move(own)) {}
  Descent(const Descent &) = delete;

  // Is the time up? Throws if the step is to be aborted.
  bool is_interrupted() const {
    std::int64_t state = __atomic_load_n(interruption, __ATOMIC_RELAXED);
    if (state == ABORT)
      throw ABORTED;
    return state == TIME_IS_UP;
  }

  // The tableau at `fit`. It stays valid until one at another fit is asked for.
  const Tableau &model(const Fit &fit) {
    int slots = std::max(count_of(fit.positions), most_positions());
    if (modelled != fit.serial || cached.slots() < slots)
      build_model(fit, slots);
    cached.count_room();
    return cached;
  }

  // Minimise the loss on the support of `candidate`, which a model around `origin` has proposed.
  Fit refitted(Fit candidate, const Fit &origin, double cutoff = INF) {
    Newton(problem, candidate, constant_hessian.get()).minimise(origin, cutoff);
    return candidate;
  }

  // Bring every pool to its quota, by dropping the cheapest units and by forward selection.
  void fill(Fit &fit) {
    for (bool full = false; !full && fit.loss < INF;) {
      take_model(fit);
      int missing = 0;
      for (int pool = 0; pool < count_of(work.room); pool++) {
        while (work.room[pool] < 0)
          work.drop(cheapest_unit(work, pool));
        missing += work.room[pool];
      }
      // A model of another loss than the squared one is poor far from its fit, so a large support
      // is filled in two or three stages.
      int selected = count_of(work.live_units());
      full = problem.is_quadratic() || missing <= std::max(STAGE, 2 * selected);
      select(work, full ? missing : std::max(STAGE, missing / 3));
      if (full && !work.is_full())
        throw NOT_FINITE;
      accept(refitted(work.minimiser(), fit), fit);
    }
  }

  // Add the `count` best open units one after another, as far as there are any.
  void select(Tableau &tableau, int count) {
    for (; count > 0; count--) {
      // Only an abort ends this, since the budget must be filled whatever the time.
      is_interrupted();
      std::vector<Move> best = Prices(tableau).additions(1, true);
      if (best.empty())
        return;
      prepare_rows(tableau, best[0].entering, 2 * count);
      tableau.add(best[0].entering);
    }
  }

  // Make the model's best exchange if its gain exceeds `ratio` times its cost. False if not.
  bool exchange_in_model(Tableau &tableau, double ratio, double loss) {
    std::vector<Move> best = Prices(tableau).exchanges(1, ratio, least_profit(tableau, loss));
    if (best.empty())
      return false;
    tableau.drop(best[0].leaving);
    prepare_rows(tableau, best[0].entering, 0);
    tableau.add(best[0].entering);
    return true;
  }

  // Make up to `moves` moves that lower the true loss. True if that ends at a local minimum, or at
  // a support that is among those `seen`.
  bool exchange(Fit &fit, int moves, int tries, Supports *seen = nullptr) {
    for (; moves > 0 && !is_interrupted(); moves--) {
      if (!problem.is_improvable(fit) || (seen && !seen->insert(fit.positions)))
        return true;
      if (!move(fit, tries))
        return !is_interrupted();
      // An exact model that has foretold the loss has no exchange left.
      if (modelled == fit.serial && walked_to_end)
        return true;
    }
    return false;
  }

  // The most rounds of a walk in an exact model. Only rounding could make it that long.
  int longest_walk() const { return 4 * most_positions() + 16; }

private:
  // As in `tuning.py`.
  static constexpr double WALK_RATIO = 1.2, TRY_RATIO = 0.8;
  // The least first stage of a filling, and the least and most rows of H that one pass computes.
  static constexpr int STAGE = 12, LEAST_ROWS = 4, MOST_ROWS = 16;

  Tableau cached, work;
  std::int64_t modelled = -1;
  bool walked_to_end = false;

  int most_positions() const {
    std::int64_t count = problem.positions - problem.first_bias;
    for (const Pool &pool : problem.pools)
      count += std::min<std::int64_t>(std::int64_t(problem.quota(pool)) * problem.longest_unit,
                                      problem.quota(pool) + pool.positions - pool.offered);
    return int(std::min<std::int64_t>(count, problem.positions));
  }

  double least_profit(const Tableau &tableau, double loss) const {
    return 2 * problem.tolerance(loss) + 1e-14 * std::abs(tableau.change);
  }

  // Move the model at `fit` into `work`, which saves a copy.
  void take_model(const Fit &fit) {
    model(fit);
    std::swap(work, cached);
    modelled = -1;
  }

  void build_model(const Fit &fit, int slots) {
    modelled = -1;
    Derivatives at = problem.evaluate(fit);
    int outputs = problem.outputs, rows = padded(problem.loss.rows);
    Array gradient(problem.first_bias + outputs);
    std::vector<Product> products;
    for (int k = 0; k < outputs; k++)
      products.push_back(
          {Array(at.gradient[k], at.gradient[k] + rows), NO_LAG, &gradient[k], outputs});
    std::shared_ptr<Hessian> hessian = constant_hessian;
    if (hessian)
      hessian->compute(fit.positions, std::move(products));
    else
      hessian = std::make_shared<Hessian>(problem, at, fit.positions, std::move(products));
    if (problem.is_quadratic())
      constant_hessian = hessian;
    for (int a = 0; a < count_of(fit.positions); a++)
      gradient[fit.positions[a]] += problem.ridge(fit.positions[a]) * fit.values[a];
    if (!std::isfinite(dot(gradient.data(), gradient.data(), problem.positions)))
      throw NOT_FINITE;
    // The spare slots let a path use this model for its next size.
    int spare = problem.head.problems == 1 ? 2 * problem.longest_unit : 0;
    cached = Tableau(problem, hessian, gradient, fit, slots + spare);
    problem.effort += 2 * ENTRY_MS * rows * problem.columns->count;
    modelled = fit.serial;
  }

  // Before `unit` enters: compute its rows of H, and in the same pass those of the `likely` units
  // that gain the most, since a pass costs little more for several rows than for one.
  void prepare_rows(const Tableau &tableau, int unit, int likely) {
    if (tableau.hessian->has_row(problem.units[unit].first))
      return;
    // What is cached must not change the effort that is counted.
    double effort = problem.effort;
    int rows_each = problem.longest_unit * problem.outputs;
    int count = std::max(1, std::clamp(likely, LEAST_ROWS, MOST_ROWS) / rows_each);
    std::vector<Move> best = Prices(tableau).additions(count, false);
    best.insert(best.begin(), {NO_UNIT, unit, 0});
    std::vector<int> positions;
    for (const Move &move : best) {
      const Unit &own = problem.units[move.entering];
      bool repeated = !positions.empty() && move.entering == unit;
      for (int a = 0; a < own.length && !repeated && count_of(positions) < count * own.length; a++)
        positions.push_back(own.first + a);
    }
    tableau.hessian->compute(positions);
    problem.effort = effort;
  }

  int cheapest_unit(const Tableau &tableau, int pool) const {
    Prices prices(tableau);
    int cheapest = NO_UNIT;
    double least = INF;
    for (int unit : tableau.live_units())
      if (problem.units[unit].pool == pool && problem.units[unit].may_leave)
        if (double cost = prices.cost(unit); cost < least || cheapest == NO_UNIT)
          cheapest = unit, least = cost;
    if (cheapest == NO_UNIT)
      throw INVALID;
    return cheapest;
  }

  // Replace `fit` by `better`, the refit of `work`. If `work` has foretold its loss, it is still
  // accurate and serves as the next model.
  void accept(Fit better, Fit &fit) {
    double error = std::abs(fit.loss + work.change / 2 - better.loss);
    if (problem.is_quadratic() &&
        error <= problem.head.relative_tolerance * std::abs(better.loss)) {
      std::swap(cached, work);
      cached.w = better.values, cached.change = 0;
      modelled = better.serial;
    }
    fit = std::move(better);
  }

  // One move that lowers the true loss: a walk of exchanges, or else a single one. False if none.
  bool move(Fit &fit, int tries) {
    bool exact = problem.is_quadratic();
    double cutoff = fit.loss - problem.tolerance(fit.loss);
    // The walk in an exact model nearly always succeeds, so that model need not be kept.
    if (exact)
      take_model(fit);
    else
      work = model(fit);
    // An inexact model is the more reliable the shorter the walk, so its stages are tried too.
    // Each round can take a pass over the working set, so there are about as many as `tries`.
    std::vector<Fit> stages;
    int rounds = 0, most = exact ? longest_walk() : tries + 1;
    while (rounds < most && !is_interrupted()) {
      Fit before = !exact && rounds && !(rounds & (rounds - 1)) ? work.minimiser() : Fit();
      if (!exchange_in_model(work, exact ? 1 : WALK_RATIO, fit.loss))
        break;
      if (!before.positions.empty())
        stages.push_back(std::move(before));
      rounds++;
    }
    walked_to_end = exact && rounds < most && !is_interrupted();
    if (exact && !rounds) {
      std::swap(work, cached);
      modelled = fit.serial;
    }
    if (rounds)
      stages.push_back(work.minimiser());
    Supports tried;
    for (auto stage = stages.rbegin(); stage != stages.rend(); ++stage) {
      tried.insert(stage->positions);
      if (Fit candidate = refitted(*stage, fit, cutoff); candidate.loss < cutoff) {
        accept(std::move(candidate), fit);
        return true;
      }
    }
    return (rounds || !exact) && try_single_exchanges(fit, tries, tried);
  }

  bool try_single_exchanges(Fit &fit, int tries, Supports &tried) {
    double cutoff = fit.loss - problem.tolerance(fit.loss);
    for (const Move &move : Prices(model(fit)).exchanges(tries, TRY_RATIO, 0)) {
      work = model(fit);
      work.drop(move.leaving);
      Fit candidate = Prices(work).minimiser_with(move.entering);
      if (is_interrupted() || !tried.insert(candidate.positions))
        continue;
      if (candidate = refitted(std::move(candidate), fit, cutoff); candidate.loss < cutoff) {
        fit = std::move(candidate);
        return true;
      }
    }
    return false;
  }
};

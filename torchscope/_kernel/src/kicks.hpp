// Kicks, as in `_search/kicks.py`: drop a few random units from a local minimum, fill up without
// them, and exchange again. Kicks are cheap here, so they start from the few best fits in turn.
#pragma once

#include "descent.hpp"

#include <utility>

class Kicks {
public:
  Kicks(Descent &owner, std::uint64_t seed)
      : descent(owner), problem(owner.problem), random_state(seed) {}

  // The best fit that kicks lead to, until the effort reaches `allowance`, or `max_returns` copies
  // have led back to known supports since the last improvement.
  Fit run(const Fit &start, double allowance, std::int64_t max_returns) {
    double limit = problem.effort + allowance;
    parents = {start};
    seen.insert(start.positions);
    for (int turn = 0; problem.effort < limit && returns < max_returns; turn++) {
      if (descent.is_interrupted() || !problem.is_improvable(parents[0]))
        break;
      generation(Fit(parents[turn % count_of(parents)]), limit);
    }
    return parents[0];
  }

  // A local minimum that is reached after replacing at least half of the support.
  Fit far_from(const Fit &start) {
    Tableau copy = descent.model(start);
    std::vector<int> movable = movable_units(copy);
    int count = count_of(movable);
    kick(copy, movable, between((count + 1) / 2, count), start.loss);
    Fit fit = descent.refitted(copy.minimiser(), start);
    descent.exchange(fit, FINALIST_MOVES, TRIES);
    return fit;
  }

private:
  // As in `tuning.py`, where TRIES is FEW_TRIES.
  static constexpr int MAX_KICK = 5, MAX_STRIDE = 16, TRIES = 2, FINALIST_MOVES = 4;
  static constexpr double SAME_LOSS = 1e-8;
  // How many of the best fits are kicked, and how many copies of one make a generation.
  static constexpr int PARENTS = 4, COPIES = 8;

  Descent &descent;
  Problem &problem;
  std::uint64_t random_state;
  // Sorted by their losses.
  std::vector<Fit> parents;
  Supports seen;
  std::int64_t returns = 0;
  // A pseudo-random number for each unit.
  std::vector<std::uint32_t> labels;

  int between(int low, int high) { return low + int(scrambled(random_state++) % (high - low + 1)); }

  // The live units that may leave, and `labels`. Both go by prices and not by the units' numbers,
  // so that the order of the columns does not change the search.
  std::vector<int> movable_units(const Tableau &tableau) {
    Prices prices(tableau);
    std::vector<std::pair<double, int>> costs;
    for (int unit : tableau.live_units())
      if (problem.units[unit].may_leave)
        costs.emplace_back(prices.cost(unit), unit);
    std::sort(costs.begin(), costs.end());
    std::vector<int> units;
    for (auto [cost, unit] : costs)
      units.push_back(unit);
    labels.clear();
    for (const Unit &unit : problem.units) {
      int x = unit.first;
      double gain = tableau.r[x] * tableau.r[x] / (tableau.R[0][x] + tableau.barrier[x]);
      gain /= costs.empty() ? 1 : costs.back().first;
      std::uint64_t bits;
      std::memcpy(&bits, &gain, sizeof bits);
      // Only the first four digits, which rounding hardly ever changes.
      labels.push_back(std::uint32_t(scrambled(bits >> 38)));
    }
    return units;
  }

  void kick(Tableau &copy, std::vector<int> movable, int count, double loss) {
    for (int a = 0; a < count; a++) {
      std::swap(movable[a], movable[between(a, count_of(movable) - 1)]);
      copy.drop(movable[a]);
    }
    auto close_dropped = [&] {
      for (int a = 0; a < count; a++)
        copy.close(problem.units[movable[a]].first);
    };
    close_dropped();
    // Half of the copies fill up from a random share of the units, so that they differ more.
    if (between(0, 1)) {
      std::uint32_t visible = UINT32_MAX / between(2, MAX_STRIDE);
      std::uint32_t shift = std::uint32_t(scrambled(random_state++));
      for (int unit = 0; unit < count_of(labels); unit++)
        if (labels[unit] + shift > visible)
          copy.close(problem.units[unit].first);
      descent.select(copy, count);
      copy.open_all();
      close_dropped();
    }
    descent.select(copy, count);
    // The dropped units stay out for one exchange.
    if (copy.is_full())
      descent.exchange_in_model(copy, 1, loss);
    copy.open_all();
    descent.select(copy, count);
    if (!copy.is_full())
      throw NOT_FINITE;
  }

  void generation(const Fit &parent, double limit) {
    const Tableau model = descent.model(parent);
    std::vector<int> movable = movable_units(model);
    int most = std::min(count_of(movable), MAX_KICK),
        least = std::min(most, 1 + (count_of(movable) > 2));
    std::vector<Fit> copies;
    Tableau copy;
    for (int number = 0; number < COPIES && !descent.is_interrupted(); number++) {
      copy = model;
      kick(copy, movable, between(least, most), parent.loss);
      problem.effort += CALL_MS;
      if (!problem.is_quadratic())
        copies.push_back(descent.refitted(copy.minimiser(), parent));
      else if (!walk_to_new_minimum(copy, parent.loss))
        returns++;
      else if (beats_a_parent(parent.loss + copy.change / 2))
        admit(descent.refitted(copy.minimiser(), parent));
      if (problem.effort >= limit)
        break;
    }
    successive_halving(copies);
  }

  // False if the walk meets a support that an earlier one has passed through.
  bool walk_to_new_minimum(Tableau &copy, double loss) {
    for (int round = 0; round < descent.longest_walk(); round++) {
      if (!seen.insert(copy.live))
        return false;
      if (!descent.exchange_in_model(copy, 1, loss))
        break;
    }
    return true;
  }

  // Keep the better half of the copies, give each one move, and repeat. The last gets more.
  void successive_halving(std::vector<Fit> &copies) {
    while (!copies.empty()) {
      std::stable_sort(copies.begin(), copies.end(), by_loss);
      copies.resize((copies.size() + 1) / 2);
      bool last = copies.size() == 1;
      std::vector<Fit> going;
      for (Fit &copy : copies) {
        std::int64_t before = copy.serial;
        bool ended = descent.exchange(copy, last ? FINALIST_MOVES : 1, TRIES, &seen);
        // Half of the copies got no move, so one that returns stands for two.
        if (is_parent(copy))
          returns += 2;
        else if (last || (ended && copy.serial == before))
          admit(std::move(copy));
        else
          going.push_back(std::move(copy));
      }
      copies = std::move(going);
    }
  }

  static bool by_loss(const Fit &first, const Fit &second) { return first.loss < second.loss; }

  // Fits are compared by their losses, since supports may differ only in duplicate columns.
  bool is_parent(const Fit &fit) const {
    return std::any_of(parents.begin(), parents.end(), [&](const Fit &parent) {
      return std::abs(parent.loss - fit.loss) <= SAME_LOSS * std::abs(parent.loss);
    });
  }

  bool beats_a_parent(double loss) const {
    return loss < (count_of(parents) < PARENTS ? INF : parents.back().loss);
  }

  void admit(Fit fit) {
    if (is_parent(fit)) {
      returns++;
    } else if (beats_a_parent(fit.loss)) {
      returns = problem.is_better(fit, parents[0]) ? 0 : returns;
      auto place = std::upper_bound(parents.begin(), parents.end(), fit, by_loss);
      parents.insert(place, std::move(fit));
      parents.resize(std::min(count_of(parents), PARENTS));
    }
  }
};

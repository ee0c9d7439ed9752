// Backward elimination from all positions of the working set. It is the tableau's drop on C and w
// alone, so it keeps only the lower triangle of C.
#pragma once

#include "descent.hpp"

#include <numeric>

class Elimination {
public:
  // Minimises the model around `fit` over all positions.
  Elimination(Descent &owner, const Fit &fit)
      : descent(owner), problem(owner.problem), count(problem.positions), C(count, count),
        w(padded(count)), u(padded(count)), live(count), slot_of(count) {
    std::iota(live.begin(), live.end(), 0);
    slot_of = live;
    const Tableau &tableau = descent.model(fit);
    copy_hessian(*tableau.hessian);
    invert();
    for (int slot = 0; slot < count_of(tableau.live); slot++)
      w[tableau.live[slot]] = tableau.w[slot];
    for (int x = 0; x < count; x++)
      if (tableau.is_open(x)) {
        read_column(x);
        add_multiple(w.data(), tableau.r[x], u.data(), count);
      }
  }

  // What is left when every pool is down to its quota. Not valid after an interruption.
  Fit remainder() {
    std::vector<int> excess;
    for (const Pool &pool : problem.pools)
      excess.push_back(pool.offered - problem.quota(pool));
    for (int unit; !descent.is_interrupted() && (unit = cheapest_unit(excess)) != NO_UNIT;) {
      const Unit &leaving = problem.units[unit];
      for (int x = leaving.first; x < leaving.first + leaving.length; x++)
        drop(slot_of[x]);
      excess[leaving.pool]--;
    }
    return Fit{{live.begin(), live.begin() + count}, {w.begin(), w.begin() + count}, {}};
  }

private:
  // `tuning.py`'s ELIMINATION_JITTER.
  static constexpr double DAMPING = 1e-10;
  static constexpr int ROWS_AT_ONCE = 64;
  Descent &descent;
  Problem &problem;
  int count;
  Matrix C;
  // The weights by slot, and one column of C.
  Array w, u;
  std::vector<int> live, slot_of;

  double &entry(int i, int j) { return C[std::max(i, j)][std::min(i, j)]; }

  void read_column(int slot) {
    for (int k = 0; k < count; k++)
      u[k] = entry(slot, k);
  }

  // C -= factor u u'.
  void downdate(double factor) {
    for (int k = 0; k < count; k++)
      add_multiple(C[k], -factor * u[k], u.data(), k + 1);
  }

  void copy_hessian(Hessian &hessian) {
    for (int first = 0; first < count && !descent.is_interrupted(); first += ROWS_AT_ONCE) {
      int end = std::min(first + ROWS_AT_ONCE, count);
      hessian.compute({live.begin() + first, live.begin() + end});
      for (int x = first; x < end; x++) {
        std::copy_n(hessian.row(x), x + 1, C[x]);
        C[x][x] *= 1 + DAMPING;
      }
    }
  }

  // By the sweep operator, which leaves minus the inverse.
  void invert() {
    std::vector<double> floors(count);
    for (int x = 0; x < count; x++)
      floors[x] = DAMPING * C[x][x];
    for (int x = 0; x < count && !descent.is_interrupted(); x++) {
      read_column(x);
      double inverse = 1 / std::max(u[x], floors[x]);
      downdate(inverse);
      for (int k = 0; k < count; k++)
        entry(x, k) = u[k] * inverse;
      C[x][x] = -inverse;
    }
    for (int i = 0; i < count; i++)
      for (int j = 0; j <= i; j++)
        C[i][j] = -C[i][j];
  }

  int cheapest_unit(const std::vector<int> &excess) {
    Matrix block(problem.longest_unit, problem.longest_unit);
    std::vector<double> v(problem.longest_unit);
    int cheapest = NO_UNIT;
    double least = INF;
    for (int slot = 0; slot < count; slot++) {
      int number = problem.unit_at[live[slot]];
      const Unit &unit = problem.units[number];
      if (unit.first != live[slot] || !unit.may_leave || excess[unit.pool] <= 0)
        continue;
      for (int a = 0; a < unit.length; a++) {
        v[a] = w[slot_of[unit.first + a]];
        for (int b = 0; b <= a; b++)
          block[a][b] = entry(slot_of[unit.first + a], slot_of[unit.first + b]);
      }
      factorise(block, unit.length, 0);
      solve_lower(block, v.data(), unit.length);
      if (double cost = dot(v.data(), v.data(), unit.length); cost < least || cheapest == NO_UNIT)
        cheapest = number, least = cost;
    }
    return cheapest;
  }

  void drop(int slot) {
    read_column(slot);
    double inverse = 1 / u[slot];
    add_multiple(w.data(), -w[slot] * inverse, u.data(), count);
    downdate(inverse);
    // The last slot moves into the empty one.
    int last = --count;
    for (int k = 0; k < last; k++)
      entry(slot, k) = C[last][k == slot ? last : k];
    w[slot] = w[last], live[slot] = live[last], slot_of[live[slot]] = slot;
  }
};

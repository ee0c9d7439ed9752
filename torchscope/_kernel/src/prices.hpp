// What a tableau says about dropping, adding and exchanging units. All prices are doubled.
//
// For a live unit I and an idle unit J, let F F' = C[I, I], v = inv(F) w[I] and Z = inv(F) T[I, :].
// Dropping I costs |v|^2, and turns r into r + Z'v and R into R + Z'Z. Adding J then gains
// r[J]' inv(R[J, J]) r[J]. Where all units are single positions these are plain numbers.
#pragma once

#include "cholesky.hpp"
#include "tableau.hpp"

constexpr int NO_UNIT = -1;

struct Move {
  int leaving, entering;
  double profit;
};

// The few most profitable moves, the best first.
class BestMoves {
public:
  std::vector<Move> moves;

  BestMoves(int most, double least_profit) : capacity(most), least(least_profit) {}

  // The profit that a move must exceed to be kept.
  double bar() const { return count_of(moves) == capacity ? moves.back().profit : least; }

  void offer(const Move &move) {
    if (!(move.profit > bar()))
      return;
    if (count_of(moves) == capacity)
      moves.pop_back();
    auto worse = [&](const Move &other) { return other.profit < move.profit; };
    moves.insert(std::find_if(moves.begin(), moves.end(), worse), move);
  }

private:
  const int capacity;
  const double least;
};

class Prices {
public:
  explicit Prices(const Tableau &source)
      : tableau(source), problem(*source.problem), longest(problem.longest_unit),
        block(longest, longest), vector(longest) {}

  // Of dropping a live unit. Leaves F in `block` and v in `vector`.
  double cost(int unit) {
    const Unit &leaving = problem.units[unit];
    slots.clear();
    for (int a = 0; a < leaving.length; a++) {
      slots.push_back(tableau.slot_of(leaving.first + a));
      vector[a] = tableau.w[slots[a]];
      for (int b = 0; b <= a; b++)
        block[a][b] = tableau.C[slots[a]][slots[b]];
    }
    factorise(block, leaving.length, 0);
    solve_lower(block, vector.data(), leaving.length);
    double found = dot(vector.data(), vector.data(), leaving.length);
    return std::isnan(found) ? INF : found;
  }

  // The `count` best units to add: to any pool, or only to those with room.
  std::vector<Move> additions(int count, bool need_room) {
    BestMoves best(count, -1);
    for (int pool = 0; pool < count_of(problem.pools); pool++)
      if (tableau.room[pool] > 0 || !need_room) {
        if (longest == 1)
          scan_positions(pool, NO_UNIT, 0, tableau.r.data(), 0, 0, best);
        else
          scan_units(pool, NO_UNIT, 0, tableau.r.data(), tableau.R, best);
      }
    return best.moves;
  }

  // The `count` best exchanges whose gain exceeds `ratio` times their cost by over `least`. No unit
  // leaves in more than PARTNERS of them, so that one misjudged cost cannot take all the places.
  std::vector<Move> exchanges(int count, double ratio, double least) {
    constexpr int PARTNERS = 4;
    BestMoves best(count, least);
    for (int unit : tableau.live_units()) {
      if (!problem.units[unit].may_leave)
        continue;
      BestMoves own(std::min(count, PARTNERS), best.bar());
      double hurdle = ratio * cost(unit);
      if (longest == 1) {
        double inverse = block[0][0] * block[0][0], weight = tableau.w[slots[0]];
        scan_positions(problem.units[unit].pool, unit, hurdle, tableau.T[slots[0]],
                       weight * inverse, inverse, own);
      } else {
        scan_units_without(unit, hurdle, own);
      }
      for (const Move &move : own.moves)
        best.offer(move);
    }
    return best.moves;
  }

  // The model's minimiser with `unit` added. Unlike `Tableau::add`, this needs no new row of H.
  Fit minimiser_with(int unit) {
    const Unit &entering = problem.units[unit];
    gain(entering, tableau.r.data(), tableau.R);
    std::copy_n(&tableau.r[entering.first], entering.length, vector.begin());
    solve(block, vector.data(), entering.length);
    Fit fit = tableau.minimiser();
    for (int a = 0; a < entering.length; a++) {
      for (int slot = 0; slot < count_of(tableau.live); slot++)
        fit.values[slot] -= tableau.T[slot][entering.first + a] * vector[a];
      fit.positions.push_back(entering.first + a);
      fit.values.push_back(vector[a]);
    }
    return fit;
  }

private:
  static constexpr int RUN = 16 * LANES;
  const Tableau &tableau;
  Problem &problem;
  const int longest;
  // Scratch space for one unit.
  Matrix block;
  std::vector<double> vector;
  std::vector<int> slots;

  // Offer each position x of the pool at a gain of (r[x] + a t[x])^2 / (R[x, x] + b t[x]^2). Few
  // get above the bar, so each run of positions is first tested without a division.
  void scan_positions(int pool, int leaving, double hurdle, const double *t, double a, double b,
                      BestMoves &best) {
    const double *r = tableau.r.data(), *d = tableau.R[0], *barrier = tableau.barrier.data();
    int begin = problem.pools[pool].first / LANES * LANES, end = padded(problem.pools[pool].end);
    auto numerator = [&](int x) {
      Vec gradient = load(r + x) + a * load(t + x);
      return gradient * gradient;
    };
    auto denominator = [&](int x) {
      return load(d + x) + load(barrier + x) + b * load(t + x) * load(t + x);
    };
    for (int run = begin; run < end; run += RUN) {
      int last = std::min(run + RUN, end);
      double bar = hurdle + best.bar(), profits[RUN];
      Vec excess{};
      for (int x = run; x < last; x += LANES)
        excess = max(numerator(x) - bar * denominator(x), excess);
      if (!(sum(excess) > 0))
        continue;
      for (int x = run; x < last; x += LANES) {
        Vec profit = numerator(x) / denominator(x) - hurdle;
        store(profits + x - run, load(barrier + x) < INF ? profit : all(-INF));
      }
      offer_run(pool, leaving, run, profits, last - run, best);
    }
    problem.effort += CALL_MS / 4 + ENTRY_MS * (end - begin);
  }

  // Offer the `count` positions from `first` on, the best first, as long as they beat the bar.
  void offer_run(int pool, int leaving, int first, double *profits, int count, BestMoves &best) {
    while (true) {
      Vec lanes = all(-INF);
      for (int i = 0; i < count; i += LANES)
        lanes = max(load(profits + i), lanes);
      int lane = 0;
      for (int other = 1; other < LANES; other++)
        lane = lanes[other] > lanes[lane] ? other : lane;
      if (!(lanes[lane] > best.bar()))
        return;
      int i = lane;
      while (profits[i] != lanes[lane])
        i += LANES;
      if (problem.units[first + i].pool == pool)
        best.offer({leaving, first + i, profits[i]});
      profits[i] = -INF;
    }
  }

  // Of adding an idle unit, for this r and R. Leaves the factor of R[J, J] in `block`.
  double gain(const Unit &unit, const double *r, const Matrix &R) {
    for (int a = 0; a < unit.length; a++) {
      for (int b = 0; b <= a; b++)
        block[a][b] = R[a - b][unit.first + b];
      block[a][a] += tableau.floor(unit.first + a);
      vector[a] = r[unit.first + a];
    }
    factorise(block, unit.length, 0);
    solve_lower(block, vector.data(), unit.length);
    return dot(vector.data(), vector.data(), unit.length);
  }

  void scan_units(int pool, int leaving, double hurdle, const double *r, const Matrix &R,
                  BestMoves &best) {
    const Pool &range = problem.pools[pool];
    for (int unit = problem.unit_at[range.first]; unit <= problem.unit_at[range.end - 1]; unit++)
      if (const Unit &own = problem.units[unit]; own.pool == pool && tableau.is_open(own.first))
        best.offer({leaving, unit, gain(own, r, R) - hurdle});
    problem.effort += CALL_MS + 20 * ENTRY_MS * longest * (range.end - range.first);
  }

  // As `scan_units` once `unit` is dropped. It follows a call of `cost(unit)`.
  void scan_units_without(int unit, double hurdle, BestMoves &best) {
    int length = problem.units[unit].length, positions = problem.positions;
    Matrix Z(length, positions + longest + LANES), R = tableau.R;
    Array r = tableau.r;
    for (int a = 0; a < length; a++) {
      add_multiple(Z[a], block[a][a], tableau.T[slots[a]], positions);
      for (int b = 0; b < a; b++)
        add_multiple(Z[a], -block[a][b] * block[a][a], Z[b], positions);
      add_multiple(r.data(), vector[a], Z[a], positions);
      for (int offset = 0; offset < longest; offset++)
        add_products(R[offset], 1, Z[a], Z[a] + offset, positions);
    }
    scan_units(problem.units[unit].pool, unit, hurdle, r.data(), R, best);
  }
};

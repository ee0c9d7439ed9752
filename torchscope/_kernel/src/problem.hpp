// One of a head's independent problems on the working set: its loss, its columns and its budget.
//
// With J outputs, *position* j J + k is the weight of column j for output k. The biases are the
// positions of the constant column, and so the last ones. Columns are ordered so that each unit is
// a run of positions.
#pragma once

#include "columns.hpp"
#include "loss.hpp"

#include <memory>
#include <unordered_map>

// Effort is counted in milliseconds by formulas, so that results do not depend on a clock, on what
// is cached, or on the number of threads. These are the costs of a multiplication in a matrix
// product, of reading an entry of X or of a tableau, of one term of a loss, and of any small call.
constexpr double PRODUCT_MS = 5e-8, ENTRY_MS = 2.5e-7, TERM_MS = 3e-6, CALL_MS = 5e-4;

struct Unit {
  int first, length;
  // -1 for a bias.
  int pool;
  bool may_leave;
};

struct Pool {
  // Its units lie among these positions.
  int first, end;
  // How many units and positions it offers, and its number in the budget.
  int offered, positions;
  std::int64_t number;
};

struct Fit {
  std::vector<int> positions;
  // The weights, and the Newton step that would come next.
  std::vector<double> values, step;
  double loss = INF;
  Stop stop = MINIMUM;
  // Each refit gives a new one, by which a cached model is recognised.
  std::int64_t serial = 0;
};

class Problem {
public:
  const Head &head;
  const std::shared_ptr<Columns> columns;
  const Loss loss;
  // `first_bias` is the first position of a bias, and so the number of weights.
  const int first_output, outputs, first_bias, positions;
  std::vector<Unit> units;
  std::vector<int> unit_at;
  std::vector<Pool> pools;
  int longest_unit = 1;
  double effort = 0;
  std::int64_t refits = 0;

  Problem(const Head &source, const std::vector<std::int64_t> &counted_rows, int number,
          std::shared_ptr<Columns> own_columns)
      : head(source), columns(std::move(own_columns)),
        loss(head, counted_rows, number, int(head.outputs / head.problems)), first_output(number),
        outputs(loss.outputs), first_bias(columns->count * outputs),
        positions(first_bias + (head.first_bias >= 0 ? outputs : 0)) {
    find_units();
  }

  std::int64_t coord(int position) const {
    // The common case of one output saves a division.
    int index = outputs == 1 ? position : position / outputs;
    int output = first_output + position - index * outputs;
    if (position >= first_bias)
      return head.first_bias + output;
    std::int64_t column = columns->numbers[index];
    return head.first_weight + output * head.output_step + column * head.column_step;
  }

  // How many units the pool is to have. The budget's quota may change between two steps.
  int quota(const Pool &pool) const {
    return int(std::min<std::int64_t>(head.quota[pool.number], pool.offered));
  }

  double ridge(int position) const { return position < first_bias ? head.l2 : 0; }
  bool is_quadratic() const { return loss.kind == SQUARED; }

  // The least decrease of a loss that counts.
  double tolerance(double value) const {
    return head.relative_tolerance * std::abs(value) + head.absolute_tolerance;
  }

  bool is_better(const Fit &candidate, const Fit &present) const {
    return candidate.loss < present.loss - tolerance(present.loss);
  }

  // False where the loss is not finite, or so low that no other counts as lower.
  bool is_improvable(const Fit &fit) const {
    bool perfect = fit.loss >= 0 && fit.loss <= head.absolute_tolerance;
    return fit.loss > head.loss_floor && fit.loss < INF && !perfect;
  }

  // Change the biases from those for the raw columns to those for the pivoted ones, or with a
  // `sign` of -1 back.
  void shift_biases(Fit &fit, double sign) const {
    std::vector<double> shifts(outputs);
    for (int a = 0; a < count_of(fit.positions); a++)
      shifts[fit.positions[a] % outputs] +=
          fit.values[a] * columns->pivots[fit.positions[a] / outputs];
    for (int a = 0; a < count_of(fit.positions); a++)
      if (fit.positions[a] >= first_bias)
        fit.values[a] += sign * shifts[fit.positions[a] % outputs];
  }

  // Softmax does not see a constant in all biases. By convention they add up to zero.
  void centre_biases(Fit &fit) const {
    double total = 0;
    for (int a = 0; a < count_of(fit.positions); a++)
      total += fit.positions[a] >= first_bias ? fit.values[a] : 0;
    for (int a = 0; a < count_of(fit.positions); a++)
      fit.values[a] -= fit.positions[a] >= first_bias ? total / outputs : 0;
  }

  // Add to `predictors` what these `values` at these `live` positions contribute.
  void predict(const std::vector<int> &live, const std::vector<double> &values,
               Matrix &predictors) const {
    std::vector<int> numbers;
    for (int position : live)
      numbers.push_back(position / outputs);
    columns->cache_columns(numbers);
    for (int k = 0; k < outputs; k++) {
      std::vector<std::pair<double, const double *>> terms;
      for (int a = 0; a < count_of(live); a++)
        if (live[a] % outputs == k)
          terms.emplace_back(values[a], columns->column(numbers[a]));
      add_combination(predictors[k], terms, loss.rows);
    }
  }

  // The loss of `fit` with its ridge, and the derivatives in the predictors.
  Derivatives evaluate(const Fit &fit, double huber_damping = 1) {
    Matrix predictors = loss.offsets;
    predict(fit.positions, fit.values, predictors);
    Derivatives found{0, Matrix(outputs, loss.rows), Matrix(outputs, loss.rows)};
    loss.derivatives(predictors, huber_damping, found);
    found.value += head.constant;
    for (int a = 0; a < count_of(fit.positions); a++)
      found.value += ridge(fit.positions[a]) * fit.values[a] * fit.values[a] / 2;
    found.value = std::isfinite(found.value) ? found.value : INF;
    effort += CALL_MS + loss.rows * (TERM_MS * outputs + ENTRY_MS * count_of(fit.positions));
    return found;
  }

private:
  void find_units() {
    std::unordered_map<std::int64_t, int> pool_numbered;
    std::int64_t previous = -1;
    int pool = -1;
    units.resize(positions);
    int count = 0;
    unit_at.resize(positions);
    for (int position = 0; position < positions; position++) {
      std::int64_t unit = head.unit_of[coord(position)];
      if (unit < 0) {
        units[count++] = {position, 0, -1, false};
      } else if (unit != previous) {
        std::int64_t number = head.pool_of[unit];
        if (pool < 0 || pools[pool].number != number)
          pool = pool_numbered.emplace(number, count_of(pools)).first->second;
        if (pool == count_of(pools))
          pools.push_back({position, position, 0, 0, number});
        pools[pool].offered++;
        units[count++] = {position, 0, pool, !head.kept[unit]};
      }
      if (unit >= 0)
        pools[pool].end = position + 1, pools[pool].positions++;
      longest_unit = std::max(longest_unit, ++units[count - 1].length);
      unit_at[position] = count - 1;
      previous = unit;
    }
    units.resize(count);
  }
};

// What Python passes to the kernel. `binding.py` repeats these structures field by field.
#pragma once

#include <cstdint>

// Entry (row, column) is at data[row * row_step + column * column_step]. A step may be zero.
struct Table {
  const void *data;
  std::int64_t row_step, column_step;

  template <class T> T at(std::int64_t row, std::int64_t column) const {
    return static_cast<const T *>(data)[row * row_step + column * column_step];
  }
};

enum LossKind : std::int64_t { SQUARED, LOGISTIC, POISSON, GAMMA, HUBER, SOFTMAX };

// A linear head on a working set. A *coordinate* numbers a weight or a bias, as in `Layout`.
struct Head {
  // X has `rows` rows of floats or doubles. If `held` is not null, X has only those `held_count`
  // sorted columns of the head's `width`.
  Table X;
  std::int64_t is_double, rows, width;
  const std::int64_t *held;
  std::int64_t held_count;

  // The loss. Each table has a row of doubles for each output.
  std::int64_t loss;
  Table targets, weights, offsets;
  double delta, l2, constant;
  // There is either one problem, or one for each output.
  std::int64_t outputs, problems;
  // For one problem's loss, as in `Tolerance`.
  double relative_tolerance, absolute_tolerance, loss_floor;

  // The coordinate of a weight is first_weight + output * output_step + column * column_step, and
  // that of a bias first_bias + output. first_bias is -1 if there is none to fit.
  std::int64_t first_weight, output_step, column_step, first_bias;
  // The budget's tables: by coordinate, by unit, by unit, and by pool.
  const std::int64_t *unit_of, *pool_of;
  const bool *kept;
  const std::int64_t *quota;
  // The working set's coordinates, or null for all.
  const std::int64_t *coords;
  std::int64_t coord_count;
};

// Each step begins with a refit, and all but REFIT end with exchanges.
enum Step : std::int64_t { REFIT, FILL, EXCHANGE, ELIMINATE, KICK, KICK_FAR };

// At TIME_IS_UP the step still fills the budget, and returns its best fit. At ABORT it fails.
enum Interruption : std::int64_t { NONE, TIME_IS_UP, ABORT };

struct Task {
  std::int64_t step, threads;
  // How many single exchanges are refitted before a fit counts as a local minimum.
  std::int64_t tries;
  // For kicks: each problem's allowance in milliseconds, and the returns that end them sooner.
  double allowance;
  std::int64_t returns;
  std::uint64_t seed;
  // An `Interruption`, which another thread may set.
  std::int64_t interrupted;

  // The fit, which is replaced by the result. There is room for `capacity` entries.
  std::int64_t *coords;
  double *values;
  std::int64_t count, capacity;

  // Results over all problems: sums, then the worst case, then what holds for any, and for all.
  double loss, effort;
  // `gap` is the least cost of a selected unit over the largest gain of another. `reach` is how
  // far one more Newton step would move any predictor, and `extent` the largest predictor.
  double inflation, gap, reach, extent;
  // `falls_for_ever` says that the loss does not rise far along that step.
  std::int64_t stop, moved, improvable, falls_for_ever, at_local_minimum;
};

// The values of `Stop` in `_solvers/common.py`.
enum Stop { MINIMUM, ABANDONED, ITERATIONS, LINE_SEARCH };
enum Status { SUCCESS, OUT_OF_MEMORY, NOT_FINITE, INVALID, ABORTED };

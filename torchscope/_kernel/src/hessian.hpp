// The Hessian H = X' diag(curvature) X + ridge of a problem at one fit. A row takes a pass over the
// working set, so rows are computed when they are first needed, several at a time, and cached.
#pragma once

#include "problem.hpp"

class Hessian {
public:
  // The share of its diagonal that is added to H, which keeps it positive definite. Softmax needs
  // more, because it does not change when all outputs do alike.
  const double damping;
  const int positions, width;
  // band[o][x] is H[x, x + o], for each o within the longest unit.
  Matrix band;

  // Also computes the rows `live`, and the products in `pending`, in the same pass.
  Hessian(const Problem &problem, const Derivatives &at, const std::vector<int> &live,
          std::vector<Product> pending)
      : damping(problem.loss.kind == SOFTMAX ? 1e-10 : 1e-13), positions(problem.positions),
        width(problem.first_bias + problem.outputs + problem.longest_unit),
        band(problem.longest_unit, width), columns(problem.columns), outputs(problem.outputs),
        rows(positions), used(positions) {
    for (int k = 0; k < outputs; k++)
      for (int l = 0; l < outputs; l++)
        curvatures.push_back(problem.loss.couples(k, l) ? problem.loss.curvature(at, k, l)
                                                        : Array());
    for (int offset = 0; offset < problem.longest_unit; offset++)
      for (int k = 0; k < outputs; k++)
        if (const Array &h = curvature(k, (k + offset) % outputs); !h.empty())
          pending.push_back({h, (k + offset) / outputs, band[offset] + k, outputs});
    compute(live, pending);
    for (int x = 0; x < positions; x++) {
      double diagonal = (band[0][x] + problem.ridge(x)) * (1 + damping);
      if (!std::isfinite(diagonal))
        throw NOT_FINITE;
      // A column of zeros then simply gains nothing.
      band[0][x] = diagonal > 0 ? diagonal : 1;
    }
  }

  bool has_row(int position) const { return !rows[position].empty(); }

  // It stays valid until the next call that computes rows.
  const double *row(int position) {
    if (!has_row(position))
      compute({position});
    rows[position][position] = band[0][position];
    return rows[position].data();
  }

  // Compute the rows that are missing among `wanted`, and the `products`.
  void compute(const std::vector<int> &wanted, std::vector<Product> products = {}) {
    if (std::int64_t(cached) * width > CACHE_ENTRIES) {
      rows.assign(positions, Array());
      cached = 0;
    }
    std::vector<int> missing, numbers;
    for (int position : wanted)
      if (!has_row(position))
        missing.push_back(position), numbers.push_back(position / outputs);
    if (!missing.empty())
      columns->cache_columns(numbers);
    for (int position : missing) {
      if (count_of(products) >= PRODUCTS_IN_A_PASS) {
        columns->multiply(products);
        products.clear();
      }
      request_row(position, products);
    }
    if (!products.empty())
      columns->multiply(products);
  }

  // The effort of a row if this is its first use since `forget_uses`, whether it is cached or not.
  double effort_of_use(int position) {
    bool first = !used[position];
    used[position] = true;
    return first * double(columns->rows) * positions * (PRODUCT_MS + ENTRY_MS / 4);
  }

  void forget_uses() { used.assign(positions, false); }

private:
  static constexpr std::int64_t CACHE_ENTRIES = 1 << 23;
  static constexpr int PRODUCTS_IN_A_PASS = 64;
  const std::shared_ptr<Columns> columns;
  const int outputs;
  // For each pair of outputs; empty where they do not interact.
  std::vector<Array> curvatures;
  std::vector<Array> rows;
  std::vector<bool> used;
  int cached = 0;

  const Array &curvature(int k, int l) const { return curvatures[k * outputs + l]; }

  void request_row(int position, std::vector<Product> &products) {
    rows[position].resize(padded(width, 4 * LANES));
    cached++;
    const double *column = columns->column(position / outputs);
    for (int l = 0; l < outputs; l++)
      if (const Array &h = curvature(position % outputs, l); !h.empty()) {
        Array weighted(h.size());
        add_products(weighted.data(), 1, h.data(), column, count_of(h));
        products.push_back({std::move(weighted), NO_LAG, rows[position].data() + l, outputs});
      }
  }
};

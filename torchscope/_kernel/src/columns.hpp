// The columns of a working set, and their products with vectors.
//
// If there is a free bias, each column is read less a pivot, which is one of its own values. That
// changes only the bias, keeps a large mean from costing digits, and makes a constant column
// exactly zero. After the last column comes the constant 1, which the bias multiplies.
#pragma once

#include "interface.hpp"
#include "vectors.hpp"

// A request for output[j * step] = sum over rows i of vector[i] x[i, j], for every column j. With a
// `lag` of 0 or more, each term is also multiplied by x[i, j + lag].
struct Product {
  Array vector;
  int lag;
  double *output;
  int step;
};
constexpr int NO_LAG = -1;

class Columns {
public:
  // The numbers of counted rows and of columns, without the constant.
  const int rows, count;
  // The head's number for each column, and what is subtracted from it.
  const std::vector<std::int64_t> numbers;
  Array pivots;

  Columns(const Head &head, const std::vector<std::int64_t> &counted_rows,
          std::vector<std::int64_t> column_numbers)
      : rows(count_of(counted_rows)), count(count_of(column_numbers)),
        numbers(std::move(column_numbers)), pivots(count + 1), is_double(head.is_double),
        cache(count + 1) {
    if (is_double)
      locate<double>(head, counted_rows, doubles);
    else
      locate<float>(head, counted_rows, floats);
    for (int j = 0; j < count && head.first_bias >= 0; j++) {
      // A median, since an outlier as the pivot would cost as many digits as a large mean.
      double a = entry(0, j), b = entry(rows / 2, j), c = entry(rows - 1, j);
      pivots[j] = std::max(std::min(a, b), std::min(std::max(a, b), c));
    }
  }

  // Copy out the `wanted` columns that are not cached, all in one pass. Others may be forgotten.
  void cache_columns(const std::vector<int> &wanted) {
    if (cached_entries > CACHE_ENTRIES + std::int64_t(4) * count_of(wanted) * rows) {
      cache.assign(cache.size(), Array());
      cached_entries = 0;
    }
    std::vector<int> missing;
    for (int j : wanted)
      if (cache[j].empty()) {
        cache[j].resize(padded(rows));
        cached_entries += rows;
        if (j < count)
          missing.push_back(j);
        else
          std::fill_n(cache[j].begin(), rows, 1);
      }
    for (int first = 0; first < rows; first += TILE_ROWS)
      for (int j : missing)
        for (int i = first, end = std::min(first + TILE_ROWS, rows); i < end; i++)
          cache[j][i] = entry(i, j) - pivots[j];
  }

  // A padded array, for one of the columns that were last wanted.
  const double *column(int j) const { return cache[j].data(); }

  // Compute all `products` in one pass over X.
  void multiply(std::vector<Product> &products) const {
    std::stable_sort(products.begin(), products.end(),
                     [](const Product &a, const Product &b) { return a.lag < b.lag; });
    Matrix sums(count_of(products), padded(count + 1, TILE_WIDTH));
    for (int row = 0; row < rows; row += TILE_ROWS)
      for (int column = 0; column <= count; column += TILE_WIDTH)
        multiply_tile(products, row, column, sums);
    for (int p = 0; p < count_of(products); p++)
      for (int j = 0; j <= count; j++)
        products[p].output[j * products[p].step] = sums[p][j];
  }

private:
  // X is read in tiles that stay in the first-level cache. So many products are summed at once as
  // there are registers for.
  static constexpr int TILE_ROWS = 32, TILE_VECTORS = 3, TILE_WIDTH = TILE_VECTORS * LANES;
  static constexpr int AT_ONCE = LANES == 8 ? 8 : 4;
  static constexpr std::int64_t CACHE_ENTRIES = 1 << 21;
  using Tile = Vec[TILE_ROWS][TILE_VECTORS];

  const bool is_double;
  // Where each row begins: in X itself, or in one of the two copies.
  std::vector<const void *> starts;
  std::vector<double> doubles;
  std::vector<float> floats;
  std::vector<Array> cache;
  std::int64_t cached_entries = 0;

  // Point `starts` into X if the columns are neighbours there, and else copy them.
  template <class T>
  void locate(const Head &head, const std::vector<std::int64_t> &counted, std::vector<T> &copy) {
    std::vector<std::int64_t> places = numbers;
    bool in_place = head.X.column_step == 1;
    for (int j = 0; j < count; j++) {
      if (head.held) {
        const std::int64_t *end = head.held + head.held_count;
        places[j] = std::lower_bound(head.held, end, numbers[j]) - head.held;
        if (places[j] == head.held_count)
          throw INVALID;
      }
      in_place &= places[j] == j;
    }
    copy.resize(in_place ? 0 : std::size_t(rows) * count);
    for (int i = 0; i < rows; i++) {
      const T *source = static_cast<const T *>(head.X.data) + counted[i] * head.X.row_step;
      T *target = in_place ? nullptr : copy.data() + std::size_t(i) * count;
      for (int j = 0; j < count && !in_place; j++)
        target[j] = source[places[j] * head.X.column_step];
      starts.push_back(in_place ? source : target);
    }
  }

  double entry(int i, int j) const {
    return is_double ? static_cast<const double *>(starts[i])[j]
                     : static_cast<const float *>(starts[i])[j];
  }

  template <class T> void read_as(Tile &tile, int row, int height, int column) const {
    if (column + TILE_WIDTH > count)
      return read_last<T>(tile, row, height, column);
    Vec pivot[TILE_VECTORS];
    for (int v = 0; v < TILE_VECTORS; v++)
      pivot[v] = load(&pivots[column + v * LANES]);
    for (int i = 0; i < height; i++) {
      const T *source = static_cast<const T *>(starts[row + i]) + column;
#pragma GCC unroll 3
      for (int v = 0; v < TILE_VECTORS; v++) {
        __builtin_prefetch(source + 2 * TILE_WIDTH + v * LANES);
        tile[i][v] = load(source + v * LANES) - pivot[v];
      }
    }
  }

  // For a tile that reaches beyond the last column, where the constant and then zeros follow.
  template <class T> void read_last(Tile &tile, int row, int height, int column) const {
    for (int v = 0; v < TILE_VECTORS; v++) {
      int first = column + v * LANES, inside = std::clamp(count - first, 0, LANES);
      Vec pivot{};
      for (int lane = 0; lane < LANES; lane++)
        pivot[lane] = lane < inside ? pivots[first + lane] : -(first + lane == count);
      for (int i = 0; i < height; i++) {
        const T *source = static_cast<const T *>(starts[row + i]) + (inside ? first : 0);
        tile[i][v] = load_first(source, inside) - pivot;
      }
    }
  }

  void read(Tile &tile, int row, int height, int column) const {
    is_double ? read_as<double>(tile, row, height, column)
              : read_as<float>(tile, row, height, column);
  }

  void multiply_tile(const std::vector<Product> &products, int row, int column,
                     Matrix &sums) const {
    int height = std::min(TILE_ROWS, rows - row);
    Tile plain, lagged;
    read(plain, row, height, column);
    for (int first = 0, last = 0; first < count_of(products); first = last) {
      int lag = products[first].lag;
      while (last < count_of(products) && products[last].lag == lag)
        last++;
      if (lag > 0)
        read(lagged, row, height, column + lag);
      for (int i = 0; i < height && lag != NO_LAG; i++)
        for (int v = 0; v < TILE_VECTORS; v++)
          lagged[i][v] = plain[i][v] * (lag ? lagged : plain)[i][v];
      accumulate<AT_ONCE>(lag == NO_LAG ? plain : lagged, products, first, last, row, height,
                          column, sums);
    }
  }

  // Add the tile's terms to the sums of products `first` to `last`, K at a time.
  template <int K>
  static void accumulate(const Tile &tile, const std::vector<Product> &products, int first,
                         int last, int row, int height, int column, Matrix &sums) {
    for (; first + K <= last; first += K) {
      Vec totals[K][TILE_VECTORS];
      const double *factors[K];
#pragma GCC unroll 8
      for (int k = 0; k < K; k++) {
        factors[k] = &products[first + k].vector[row];
#pragma GCC unroll 3
        for (int v = 0; v < TILE_VECTORS; v++)
          totals[k][v] = load(sums[first + k] + column + v * LANES);
      }
      for (int i = 0; i < height; i++)
#pragma GCC unroll 8
        for (int k = 0; k < K; k++)
#pragma GCC unroll 3
          for (int v = 0; v < TILE_VECTORS; v++)
            totals[k][v] += factors[k][i] * tile[i][v];
#pragma GCC unroll 8
      for (int k = 0; k < K; k++)
#pragma GCC unroll 3
        for (int v = 0; v < TILE_VECTORS; v++)
          store(sums[first + k] + column + v * LANES, totals[k][v]);
    }
    if constexpr (K > 1)
      accumulate<K / 2>(tile, products, first, last, row, height, column, sums);
  }
};

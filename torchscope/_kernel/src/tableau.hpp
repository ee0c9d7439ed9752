// The quadratic model around a fit, minimised over a set A of live positions. As in
// docs/formulas.md, with g the model's gradient at that minimum:
//
//     C = inv(H[A, A]),   T = C H[A, :],   R = H - H[:, A] T,   r = -g.
//
// Adding j gains r[j]^2 / R[j, j], and dropping i costs w[i]^2 / C[i, i]; all values are doubled.
// Both are rank-one updates. Of R only the band is kept that lies within units.
#pragma once

#include "cholesky.hpp"
#include "hessian.hpp"

class Tableau {
public:
  Problem *problem = nullptr;
  std::shared_ptr<Hessian> hessian;
  // The live position in each slot, and its weight. Rows of T and C go by slot.
  std::vector<int> live;
  std::vector<double> w;
  Matrix T, C, R;
  Array r;
  // What is added to R's diagonal in a gain: infinity for a position that may not enter.
  Array barrier;
  // How many more units each pool takes.
  std::vector<int> room;
  // Twice the change of the loss since the fit that the model was built at.
  double change = 0;

  Tableau() = default;

  // At `fit`, where the loss has this `gradient`, with room for `slots` live positions.
  Tableau(Problem &owner, std::shared_ptr<Hessian> curvature, const Array &gradient, const Fit &fit,
          int slots)
      : problem(&owner), hessian(std::move(curvature)), width(padded(hessian->width, STRIP)),
        capacity(slots) {
    // The spare vector keeps the rows of T from falling into the same few sets of the cache.
    T = Matrix(slots, width + LANES), C = Matrix(slots, padded(slots, STRIP)),
    R = Matrix(owner.longest_unit, width);
    r.resize(width), barrier.assign(width, INF);
    for (int x = 0; x < owner.positions; x++) {
      r[x] = -gradient[x];
      open(x);
      for (int offset = 0; offset < owner.longest_unit; offset++)
        R[offset][x] = hessian->band[offset][x];
    }
    // Biases come first, so that `variances` are those of centred columns.
    for (bool biases : {true, false})
      for (int a = 0; a < count_of(fit.positions); a++)
        if ((fit.positions[a] >= owner.first_bias) == biases)
          live.push_back(fit.positions[a]), w.push_back(fit.values[a]);
    solve_on_live();
    count_room();
  }

  int slots() const { return capacity; }
  int slot_of(int position) const {
    return int(std::find(live.begin(), live.end(), position) - live.begin());
  }
  double floor(int position) const { return hessian->damping * hessian->band[0][position]; }
  void open(int position) { barrier[position] = floor(position); }
  void close(int position) { barrier[position] = INF; }
  bool is_open(int position) const { return barrier[position] < INF; }

  void open_all() {
    for (int x = 0; x < problem->positions; x++)
      open(x);
    for (int position : live)
      close(position);
  }

  // Follow the budget's present quotas.
  void count_room() {
    room.clear();
    for (const Pool &pool : problem->pools)
      room.push_back(problem->quota(pool));
    for (int unit : live_units())
      if (int pool = problem->units[unit].pool; pool >= 0)
        room[pool]--;
  }

  bool is_full() const {
    return std::all_of(room.begin(), room.end(), [](int missing) { return missing == 0; });
  }

  std::vector<int> live_units() const {
    std::vector<int> units;
    for (int position : live)
      if (int unit = problem->unit_at[position]; problem->units[unit].first == position)
        units.push_back(unit);
    return units;
  }

  void add(int unit) {
    const Unit &entering = problem->units[unit];
    for (int x = entering.first; x < entering.first + entering.length; x++)
      add_position(x);
    room[entering.pool]--;
  }

  void drop(int unit) {
    const Unit &leaving = problem->units[unit];
    for (int x = leaving.first; x < leaving.first + leaving.length; x++)
      drop_slot(slot_of(x));
    room[leaving.pool]++;
  }

  // The model's minimiser, as a fit whose loss is not known yet.
  Fit minimiser() const { return Fit{live, w, {}}; }

  // The largest variance inflation of any position, given the live ones.
  double inflation() const {
    // Under softmax the weights of one column explain each other, which says nothing about X.
    int outputs = problem->outputs;
    bool softmax = problem->loss.kind == SOFTMAX;
    std::vector<char> skipped(problem->positions);
    double worst = 1;
    for (int slot = 0; slot < count_of(live); slot++) {
      int x = live[slot];
      for (int k = 0; k < outputs; k++)
        skipped[x - x % outputs + k] = true;
      if (x < problem->first_bias && !softmax)
        worst = std::max(worst, C[slot][slot] * variances[x]);
    }
    for (int x = 0; x < problem->first_bias; x++)
      if (!skipped[x])
        worst = std::max(worst, variances[x] / (R[0][x] + barrier[x]));
    return worst;
  }

private:
  // Rows are updated a strip at a time, which stays in registers.
  static constexpr int STRIP_VECTORS = 4, STRIP = STRIP_VECTORS * LANES;
  int width = 0, capacity = 0;
  Array variances;

  // Fill in the tableau for the positions in `live`, by Cholesky's L L' = H[A, A].
  void solve_on_live() {
    int count = count_of(live), biases = problem->positions - problem->first_bias;
    Matrix factor(count, count), transposed(count, count);
    std::vector<double> step(count);
    for (int a = 0; a < count; a++) {
      const double *row = hessian->row(live[a]);
      std::copy_n(row, width, T[a]);
      for (int b = 0; b <= a; b++)
        factor[a][b] = row[live[b]];
      // `factorise` adds the damping again.
      factor[a][a] /= 1 + hessian->damping;
      C[a][a] = 1, step[a] = r[live[a]];
      close(live[a]);
      problem->effort += hessian->effort_of_use(live[a]) + update_effort() / 2;
    }
    factorise(factor, count, hessian->damping);
    for (int a = 0; a < count; a++)
      for (int b = 0; b <= a; b++)
        transposed[b][a] = factor[a][b];
    solve_lower(factor, step.data(), count);
    substitute(factor, T, width, 1);
    for (int a = 0; a <= count; a++) {
      if (a == std::min(biases, count))
        variances.assign(R[0], R[0] + width);
      if (a < count) {
        update_band(T[a], -1);
        add_multiple(r.data(), -step[a], T[a], width);
      }
    }
    change = -dot(step.data(), step.data(), count);
    solve_upper(factor, step.data(), count);
    for (int a = 0; a < count; a++)
      w[a] += step[a];
    substitute(transposed, T, width, -1);
    substitute(factor, C, count, 1);
    substitute(transposed, C, count, -1);
  }

  // Multiply the live rows of `matrix` by the inverse of a `triangle`, whose diagonal is inverted
  // already. `direction` is 1 for a lower triangle, and -1 for an upper one.
  void substitute(const Matrix &triangle, Matrix &matrix, int columns, int direction) const {
    int count = count_of(live), first = direction > 0 ? 0 : count - 1;
    for (int x = 0; x < columns; x += STRIP)
      for (int a = first; a >= 0 && a < count; a += direction) {
        Vec strip[STRIP_VECTORS];
#pragma GCC unroll 4
        for (int v = 0; v < STRIP_VECTORS; v++)
          strip[v] = load(matrix[a] + x + v * LANES);
        for (int b = first; b != a; b += direction)
#pragma GCC unroll 4
          for (int v = 0; v < STRIP_VECTORS; v++)
            strip[v] -= triangle[a][b] * load(matrix[b] + x + v * LANES);
#pragma GCC unroll 4
        for (int v = 0; v < STRIP_VECTORS; v++)
          store(matrix[a] + x + v * LANES, strip[v] * triangle[a][a]);
      }
  }

  void add_position(int j) {
    int count = count_of(live);
    if (count == capacity)
      throw INVALID;
    const double *row = hessian->row(j);
    double inverse = 1 / std::max(R[0][j], floor(j)), step = r[j] * inverse;
    // The new row of C holds u = T[:, j] for now, and `overlaps` is H[j, A].
    double *u = C[count], *added = T[count];
    std::vector<double> overlaps(count);
    for (int k = 0; k < count; k++)
      u[k] = T[k][j], overlaps[k] = row[live[k]];
    for (int x = 0; x < width; x += STRIP) {
      Vec residual[STRIP_VECTORS];
#pragma GCC unroll 4
      for (int v = 0; v < STRIP_VECTORS; v++)
        residual[v] = load(row + x + v * LANES);
      for (int k = 0; k < count; k++)
#pragma GCC unroll 4
        for (int v = 0; v < STRIP_VECTORS; v++)
          residual[v] -= overlaps[k] * load(T[k] + x + v * LANES);
#pragma GCC unroll 4
      for (int v = 0; v < STRIP_VECTORS; v++) {
        store(&r[x + v * LANES], load(&r[x + v * LANES]) - step * residual[v]);
        residual[v] *= inverse;
        store(added + x + v * LANES, residual[v]);
      }
      for (int k = 0; k < count; k++) {
        double *target = T[k] + x, factor = u[k];
#pragma GCC unroll 4
        for (int v = 0; v < STRIP_VECTORS; v++)
          store(target + v * LANES, load(target + v * LANES) - factor * residual[v]);
      }
    }
    update_band(added, -1 / inverse);
    for (int k = 0; k < count; k++) {
      add_multiple(C[k], u[k] * inverse, u, count);
      w[k] -= u[k] * step;
    }
    for (int k = 0; k < count; k++)
      C[k][count] = u[k] *= -inverse;
    u[count] = inverse;
    change -= step * step / inverse;
    live.push_back(j), w.push_back(step);
    close(j);
    problem->effort += hessian->effort_of_use(j) + update_effort();
  }

  void drop_slot(int slot) {
    int last = count_of(live) - 1;
    const double *dropped = T[slot], *c = C[slot];
    double inverse = 1 / c[slot], weight = w[slot];
    add_multiple(r.data(), weight * inverse, dropped, width);
    update_band(dropped, inverse);
    for (int k = 0; k <= last; k++)
      if (k != slot) {
        add_multiple(T[k], -c[k] * inverse, dropped, width);
        add_multiple(C[k], -c[k] * inverse, c, last + 1);
        w[k] -= c[k] * inverse * weight;
      }
    change += weight * weight * inverse;
    open(live[slot]);
    // The last slot moves into the empty one.
    if (slot != last) {
      std::copy_n(T[last], width, T[slot]);
      std::copy_n(C[last], last + 1, C[slot]);
    }
    for (int k = 0; k < last; k++)
      C[k][slot] = C[k][last];
    live[slot] = live[last], w[slot] = w[last];
    live.pop_back(), w.pop_back();
    problem->effort += update_effort();
  }

  // R += factor * row' row, within the band. Rounding must not make the diagonal negative.
  void update_band(const double *row, double factor) {
    for (int x = 0; x < width; x += LANES)
      store(R[0] + x, max(load(R[0] + x) + factor * load(row + x) * load(row + x), Vec{}));
    for (int offset = 1; offset < problem->longest_unit; offset++)
      for (int x = 0; x < problem->positions; x++)
        R[offset][x] += factor * row[x] * row[x + offset];
  }

  double update_effort() const {
    return CALL_MS + ENTRY_MS * width * (count_of(live) + 3 + problem->longest_unit);
  }
};

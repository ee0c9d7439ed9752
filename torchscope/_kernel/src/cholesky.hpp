// Cholesky's factorisation of a small symmetric matrix, of which the lower triangle is used.
#pragma once

#include "vectors.hpp"

// Replace `matrix` by L, with its diagonal inverted, where L L' is the matrix with the share
// `damping` added to its diagonal. A column that the earlier ones explain to within rounding is
// damped by its whole diagonal, so that solutions hardly move it.
inline void factorise(Matrix &matrix, int count, double damping) {
  for (int i = 0; i < count; i++) {
    double *row = matrix[i];
    for (int j = 0; j < i; j++)
      row[j] = (row[j] - dot(row, matrix[j], j)) * matrix[j][j];
    double added = damping * row[i], pivot = row[i] + added - dot(row, row, i);
    pivot = pivot > added / 2 ? pivot : row[i];
    row[i] = pivot > 0 ? 1 / std::sqrt(pivot) : 0;
  }
}

// Replace `vector` by inv(L) times it.
inline void solve_lower(const Matrix &factor, double *vector, int count) {
  for (int i = 0; i < count; i++)
    vector[i] = (vector[i] - dot(factor[i], vector, i)) * factor[i][i];
}

// Replace `vector` by inv(L') times it.
inline void solve_upper(const Matrix &factor, double *vector, int count) {
  for (int i = count - 1; i >= 0; i--) {
    double solved = vector[i] *= factor[i][i];
    for (int j = 0; j < i; j++)
      vector[j] -= factor[i][j] * solved;
  }
}

// Replace `vector` by inv(L L') times it.
inline void solve(const Matrix &factor, double *vector, int count) {
  solve_lower(factor, vector, count);
  solve_upper(factor, vector, count);
}

// The losses of `_head/losses`, as functions of the predictors of one problem's outputs.
#pragma once

#include "interface.hpp"
#include "vectors.hpp"

// Each matrix has a row for each output, with an entry for each counted row of X.
struct Derivatives {
  double value = 0;
  // The gradient and the curvature include the rows' weights. For softmax, `curvature` holds the
  // probabilities instead.
  Matrix gradient, curvature;
};

class Loss {
public:
  const LossKind kind;
  const int outputs, rows;
  Matrix offsets;

  // For `outputs` outputs of the head, from `first_output` on.
  Loss(const Head &head, const std::vector<std::int64_t> &counted_rows, int first_output,
       int output_count)
      : kind(LossKind(head.loss)), outputs(output_count), rows(count_of(counted_rows)),
        offsets(outputs, rows), targets(outputs, rows), weights(outputs, rows), delta(head.delta) {
    for (int k = 0; k < outputs; k++)
      for (int i = 0; i < rows; i++) {
        targets[k][i] = head.targets.at<double>(first_output + k, counted_rows[i]);
        weights[k][i] = head.weights.at<double>(first_output + k, counted_rows[i]);
        offsets[k][i] = head.offsets.at<double>(first_output + k, counted_rows[i]);
      }
  }

  // Beyond delta the Huber loss has no curvature. It is given `huber_damping` times that of
  // iteratively reweighted least squares, which at 1 is an upper bound.
  void derivatives(const Matrix &predictors, double huber_damping, Derivatives &found) const {
    if (kind == SOFTMAX)
      return softmax(predictors, found);
    Vec total{};
    for (int k = 0; k < outputs; k++)
      for (int i = 0; i < rows; i += LANES) {
        // A row of weight zero must not overflow, since zero times infinity is NaN.
        Vec weight = load(weights[k] + i), z = weight > 0 ? load(predictors[k] + i) : Vec{};
        Terms row = terms(z, load(targets[k] + i), huber_damping);
        total += weight * row.value;
        store(found.gradient[k] + i, weight * row.gradient);
        store(found.curvature[k] + i, weight * row.curvature);
      }
    found.value = sum(total);
  }

  // Is the second derivative in outputs k and l anything but zero?
  bool couples(int k, int l) const { return k == l || kind == SOFTMAX; }

  // That second derivative for each row.
  Array curvature(const Derivatives &at, int k, int l) const {
    Array found(at.curvature[k], at.curvature[k] + padded(rows));
    for (int i = 0; i < rows && kind == SOFTMAX; i++)
      found[i] *= weights[k][i] * ((k == l) - at.curvature[l][i]);
    return found;
  }

  // The largest absolute entry among the rows that count.
  double largest(const Matrix &predictors) const {
    double found = 0;
    for (int k = 0; k < outputs; k++)
      for (int i = 0; i < rows; i++)
        found = std::max(found, weights[k][i] > 0 ? std::abs(predictors[k][i]) : 0);
    return found;
  }

private:
  Matrix targets, weights;
  const double delta;

  struct Terms {
    Vec value, gradient, curvature;
  };

  Terms terms(Vec z, Vec y, double huber_damping) const {
    switch (kind) {
    case LOGISTIC: {
      // This form neither overflows nor cancels for a well-fitted row.
      Vec odds = exp(-abs(z)), larger = 1 / (1 + odds), smaller = odds * larger;
      Vec gradient = z > 0 ? (1 - y) - smaller : smaller - y;
      return {max(z, Vec{}) - y * z + log1p(odds), gradient, smaller * larger};
    }
    case POISSON: {
      Vec rate = exp(z);
      return {rate - y * z, rate - y, rate};
    }
    case GAMMA: {
      Vec ratio = y * exp(-z);
      return {ratio + z, 1 - ratio, ratio};
    }
    case HUBER: {
      Vec residual = z - y, distance = abs(residual);
      Vec clipped = min(all(delta), max(all(-delta), residual));
      Vec beyond = huber_damping * delta / max(distance, all(delta));
      return {clipped * (residual - clipped / 2), clipped, distance > delta ? beyond : all(1)};
    }
    default:
      return {(z - y) * (z - y) / 2, z - y, all(1)};
    }
  }

  void softmax(const Matrix &predictors, Derivatives &found) const {
    Vec total{};
    for (int i = 0; i < rows; i += LANES) {
      Vec top = load(predictors[0] + i), normaliser{}, logarithm, weight = load(weights[0] + i);
      for (int k = 1; k < outputs; k++)
        top = max(top, load(predictors[k] + i));
      for (int k = 0; k < outputs; k++) {
        Vec odds = exp(load(predictors[k] + i) - top);
        store(found.curvature[k] + i, odds);
        normaliser += odds;
      }
      for (int lane = 0; lane < LANES; lane++)
        logarithm[lane] = std::log(normaliser[lane]);
      for (int k = 0; k < outputs; k++) {
        Vec probability = load(found.curvature[k] + i) / normaliser, y = load(targets[k] + i);
        total += weight * y * (top - load(predictors[k] + i) + logarithm);
        store(found.curvature[k] + i, probability);
        store(found.gradient[k] + i, weight * (probability - y));
      }
    }
    found.value = sum(total);
  }
};

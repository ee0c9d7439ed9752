// A head on one working set: splits a fit into its problems, spreads those over threads, and joins
// the results. Each problem is solved by one thread alone, so the number of threads changes
// nothing.
#pragma once

#include "step.hpp"

#include <atomic>
#include <mutex>
#include <thread>

class Session {
public:
  explicit Session(const Head &source) : head(source), columns_of(head.problems) {
    for (std::int64_t row = 0; row < head.rows; row++) {
      bool counts = false;
      for (std::int64_t k = 0; k < (head.weights.row_step ? head.outputs : 1); k++)
        counts |= head.weights.at<double>(k, row) > 0;
      if (counts)
        counted_rows.push_back(row);
    }
    if (counted_rows.empty())
      throw INVALID;
    for (std::int64_t a = 0; head.coords && a < head.coord_count; a++)
      if (Place place = locate(head.coords[a]); place.column < head.width)
        columns_of[problem_of(place)].push_back(place.column);
  }

  // After an exception the caches may be incomplete, so the session must not be run again.
  void run(Task &task) {
    std::vector<Entries> entries(head.problems);
    for (std::int64_t a = 0; a < task.count; a++)
      entries[problem_of(locate(task.coords[a]))].emplace_back(task.coords[a], task.values[a]);
    std::vector<Outcome> outcomes(head.problems);
    workers.resize(std::max<std::size_t>(workers.size(), task.threads));
    in_parallel(int(std::min(task.threads, head.problems)), [&](int worker, int problem) {
      outcomes[problem] = solve(workers[worker], problem, entries[problem], task);
    });
    join(outcomes, task);
  }

private:
  // Coordinates with their values, sorted.
  using Entries = std::vector<std::pair<std::int64_t, double>>;

  struct Place {
    // A bias has the column `head.width`.
    std::int64_t output, column;
  };

  struct Outcome {
    Entries entries;
    double loss;
    Stop stop;
    Report report;
  };

  // What one thread keeps from one problem or step to the next.
  struct Worker {
    std::unique_ptr<Descent> descent;
    // The last result, in both forms. A single problem goes on from it without a refit.
    Fit fit;
    Entries entries;
  };

  const Head head;
  std::vector<std::int64_t> counted_rows;
  std::vector<std::vector<std::int64_t>> columns_of;
  std::vector<Worker> workers;

  Place locate(std::int64_t coord) const {
    std::int64_t index = coord - head.first_weight;
    if (index >= 0 && index < head.outputs * head.width)
      return {index / head.output_step % head.outputs, index / head.column_step % head.width};
    if (head.first_bias < 0 || coord < head.first_bias || coord >= head.first_bias + head.outputs)
      throw INVALID;
    return {coord - head.first_bias, head.width};
  }

  std::int64_t problem_of(Place place) const { return head.problems > 1 ? place.output : 0; }

  // The problem's columns, with those of each unit next to each other.
  std::vector<std::int64_t> ordered_columns(int problem) const {
    std::vector<std::int64_t> numbers = columns_of[problem];
    if (head.coords) {
      std::sort(numbers.begin(), numbers.end());
      numbers.erase(std::unique(numbers.begin(), numbers.end()), numbers.end());
    } else {
      numbers.resize(head.width);
      std::iota(numbers.begin(), numbers.end(), 0);
    }
    const std::int64_t *units = head.unit_of + head.first_weight + problem * head.output_step;
    auto by_unit = [&](std::int64_t a, std::int64_t b) {
      return units[a * head.column_step] < units[b * head.column_step];
    };
    if (!std::is_sorted(numbers.begin(), numbers.end(), by_unit))
      std::stable_sort(numbers.begin(), numbers.end(), by_unit);
    return numbers;
  }

  // Give the worker this problem. It keeps its columns and its Hessian where they are the same.
  void assign(Worker &worker, int problem) const {
    std::vector<std::int64_t> numbers = ordered_columns(problem);
    const Descent *last = worker.descent.get();
    bool same = last && last->problem.columns->numbers == numbers;
    auto columns = same ? last->problem.columns
                        : std::make_shared<Columns>(head, counted_rows, std::move(numbers));
    auto next = std::make_unique<Descent>(Problem(head, counted_rows, problem, columns));
    if (same && !head.weights.row_step && last->problem.longest_unit == next->problem.longest_unit)
      next->constant_hessian = last->constant_hessian;
    worker.descent = std::move(next);
  }

  Fit entered(Problem &problem, const Entries &entries) const {
    const std::vector<std::int64_t> &numbers = problem.columns->numbers;
    Fit fit;
    for (auto [coord, value] : entries) {
      Place place = locate(coord);
      int column = int(std::find(numbers.begin(), numbers.end(), place.column) - numbers.begin());
      if (column == count_of(numbers) && place.column < head.width)
        throw INVALID;
      fit.positions.push_back(column * problem.outputs + int(place.output) - problem.first_output);
      fit.values.push_back(value);
    }
    problem.shift_biases(fit, 1);
    Fit zero{fit.positions, std::vector<double>(fit.values.size()), {}};
    zero.loss = problem.is_quadratic() ? INF : problem.evaluate(zero).value;
    Newton(problem, fit, nullptr).minimise(zero, INF);
    return fit;
  }

  Outcome solve(Worker &worker, int number, const Entries &entries, const Task &task) const {
    bool resumes = head.problems == 1 && worker.descent;
    if (!resumes)
      assign(worker, number);
    Descent &descent = *worker.descent;
    descent.interruption = &task.interrupted;
    // This throws if the step was aborted.
    descent.is_interrupted();
    if (!resumes || entries != worker.entries || task.step == REFIT)
      worker.fit = entered(descent.problem, entries);
    worker.entries.clear();
    Report report = take_step(descent, worker.fit, task);
    Fit raw = worker.fit;
    descent.problem.shift_biases(raw, -1);
    if (head.loss == SOFTMAX)
      descent.problem.centre_biases(raw);
    for (int a = 0; a < count_of(raw.positions); a++)
      worker.entries.emplace_back(descent.problem.coord(raw.positions[a]), raw.values[a]);
    std::sort(worker.entries.begin(), worker.entries.end(), by_coord);
    return {worker.entries, raw.loss, raw.stop, report};
  }

  static bool by_coord(const Entries::value_type &a, const Entries::value_type &b) {
    return a.first < b.first;
  }

  // Call `function(worker, problem)` for every problem. The first exception is thrown again.
  template <class Function> void in_parallel(int count, Function function) const {
    std::atomic<std::int64_t> next{0};
    std::exception_ptr failure;
    std::mutex mutex;
    auto work = [&](int worker) {
      try {
        for (std::int64_t problem; (problem = next++) < head.problems;)
          function(worker, int(problem));
      } catch (...) {
        std::lock_guard<std::mutex> lock(mutex);
        failure = failure ? failure : std::current_exception();
        next = head.problems;
      }
    };
    std::vector<std::thread> threads;
    threads.reserve(count);
    try {
      for (int worker = 1; worker < count; worker++)
        threads.emplace_back(work, worker);
    } catch (const std::exception &) {
      // The threads that could be started take over the work of the others.
    }
    work(0);
    for (std::thread &thread : threads)
      thread.join();
    if (failure)
      std::rethrow_exception(failure);
  }

  static void join(const std::vector<Outcome> &outcomes, Task &task) {
    Entries entries;
    task.loss = task.effort = task.inflation = task.reach = task.extent = 0;
    task.stop = task.moved = task.improvable = task.falls_for_ever = 0;
    task.gap = INF, task.at_local_minimum = true;
    for (const auto &[own, loss, stop, report] : outcomes) {
      entries.insert(entries.end(), own.begin(), own.end());
      task.loss += loss;
      task.effort += report.effort;
      task.inflation = std::max(task.inflation, report.inflation);
      task.gap = std::min(task.gap, report.gap);
      task.reach = std::max(task.reach, report.reach);
      task.extent = std::max(task.extent, report.extent);
      task.stop = std::max<std::int64_t>(task.stop, stop);
      task.moved |= report.moved;
      task.improvable |= report.improvable;
      task.falls_for_ever |= report.falls_for_ever;
      task.at_local_minimum &= report.at_local_minimum;
    }
    if (std::int64_t(entries.size()) > task.capacity)
      throw INVALID;
    std::sort(entries.begin(), entries.end(), by_coord);
    task.count = std::int64_t(entries.size());
    for (std::int64_t a = 0; a < task.count; a++)
      task.coords[a] = entries[a].first, task.values[a] = entries[a].second;
  }
};

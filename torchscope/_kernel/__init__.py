"""The compiled kernel: C++ in `src/`, and its binding. It knows nothing of torch."""

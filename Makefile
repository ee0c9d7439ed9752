PYTHON ?= python3
VENV ?= .venv
# The release that the tests are run on. The package itself accepts a range.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
KERNEL := $(wildcard torchscope/_kernel/src/*pp)

.PHONY: demo test proofs sanitize gpu bench-setup clean

demo: $(VENV)/sklearn.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)
	$(CXX) -std=c++17 -O2 -march=native -Wall -Wextra -Wshadow -Werror -c -o /dev/null $(filter %.cpp,$(KERNEL))
	$(BIN)/python -c "import torch, torchscope; torchscope.SpliceOptimizer(torch.nn.Linear(2, 1), 1, fused=True)"
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

# The kernel's tests under AddressSanitizer and UBSan, with GCC on Linux. Python itself leaks.
SANITIZERS := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS
sanitize: $(VENV)/dev.installed
	rm -rf build
	TORCHSCOPE_KERNEL_FLAGS="$(SANITIZERS)" $(BIN)/pip install -q --no-deps --target build/sanitized .
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/sanitized $(BIN)/pytest -q -s tests/test_kernel.py
	rm -rf build

# `certify` against exact arithmetic on hostile problems: about 43 runs for each seed.
SEEDS ?= 120
proofs: $(VENV)/dev.installed
	$(BIN)/python tests/hostile_proofs.py $(SEEDS)

# The tests that take a device, then time and memory up to a million columns (X takes 8 GB).
DEVICE ?= cuda
gpu: $(VENV)/dev.installed
	$(BIN)/pytest -q -k "$(DEVICE)"
	cd benchmarks && $(abspath $(BIN))/python scaling.py --only p --device $(DEVICE)

# okridge's own requirements would downgrade NumPy, and its build needs them installed.
bench-setup: $(VENV)/bench.installed
	$(BIN)/pip install -q setuptools wheel psutil requests
	$(BIN)/pip install -q --no-deps --no-build-isolation okridge==0.1.1

$(VENV)/torch.ready:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "$(TORCH)"
	touch $@

$(VENV)/%.installed: pyproject.toml setup.py $(KERNEL) $(VENV)/torch.ready
	$(BIN)/pip install -q -e ".[$*]"
	touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info figures torchscope/_kernel/*.so

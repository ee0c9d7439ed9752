PYTHON ?= python3
VENV ?= .venv
# The release that the tests are run on. The package itself accepts a range.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test gpu bench-setup clean

demo: $(VENV)/sklearn.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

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

$(VENV)/%.installed: pyproject.toml $(VENV)/torch.ready
	$(BIN)/pip install -q -e ".[$*]"
	touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info figures

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# uv installs no bytecode, so Python must be free to write it, or every new process starts slowly.
PYTEST_OF_VERSIONS = $(ONE_THREAD) PYTHONDONTWRITEBYTECODE= $(VENV)-$*/bin/pytest -q
KERNEL_OF_VERSIONS = PYTHONDONTWRITEBYTECODE= $(VENV)-$*/bin/python -m pyomo_covariate

# On the PATH, or else among pyenv's. Empty if there is none.
find_python = $(shell python$(1) -c 'import sys; print(sys.executable)' 2>/dev/null \
	|| pyenv whence --path python$(1) 2>/dev/null | tail -n 1)
PYTHON_lowest ?= $(call find_python,3.10)
PYTHON_newest ?= $(call find_python,3.13)
NO_PYTHON = the Python for the $* versions was not found; install it, or set PYTHON_$*

# The tests that lean most on other libraries.
QUICK_TESTS := tests/native tests/data tests/chains/test_storage.py tests/modeling/test_fingerprint.py \
	tests/modeling/test_frozen.py tests/modeling/test_changed_pyomo.py \
	tests/plugins/test_extensive_form.py tests/policy/test_policy.py tests/sddp/test_hard_models.py \
	tests/solvers/test_pyomo_solver.py tests/studies/test_planners.py tests/weights/test_base.py

.PHONY: demo kernel test test-quick lint docs benchmark test-versions test-lowest test-newest
.PHONY: test-versions-quick quick-lowest quick-newest install-lowest install-newest

demo: $(VENV)/has-package
	$(BIN)/python examples/inventory.py

kernel: $(VENV)/has-dev
	$(BIN)/python -m pyomo_covariate

# The kernel first, or each test worker would compile it.
test: kernel
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --dist worksteal

test-quick: kernel
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-versions: test-lowest test-newest

test-lowest test-newest: test-%: install-%
	$(KERNEL_OF_VERSIONS)
	$(PYTEST_OF_VERSIONS) -n auto --dist worksteal

test-versions-quick: quick-lowest quick-newest

quick-lowest quick-newest: quick-%: $(BIN)/uv
	@if [ -z "$(PYTHON_$*)" ]; then echo "Skipped: $(NO_PYTHON)"; else \
		$(MAKE) --no-print-directory install-$* && $(KERNEL_OF_VERSIONS) && \
		$(PYTEST_OF_VERSIONS) $(QUICK_TESTS); fi

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/has-benchmarks
	$(BIN)/python examples/benchmarks/speed.py
	$(BIN)/python examples/benchmarks/sizes.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)-lowest/bin/python $(VENV)-newest/bin/python: $(VENV)-%/bin/python: | $(BIN)/uv
	$(if $(PYTHON_$*),,$(error $(NO_PYTHON)))
	$(BIN)/uv venv --quiet --seed --python "$(PYTHON_$*)" $(VENV)-$*

# The floors are read from setup.cfg, so they cannot drift from it. The test tools have none, and stay new.
install-lowest: $(VENV)-lowest/bin/python $(BIN)/uv
	$(BIN)/uv pip compile --quiet --python $< --resolution lowest-direct --no-deps \
		--extra dask --extra parquet --extra plot setup.cfg > $(VENV)-lowest/floors.txt
	$(BIN)/uv pip install --quiet --python $< --constraints $(VENV)-lowest/floors.txt --editable ".[test]"

install-newest: $(VENV)-newest/bin/python $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $< --upgrade --editable ".[test]"

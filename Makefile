PYTHON ?= python3
BIN := .venv/bin
# The extras are installed uncompiled, to save time, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE
COMPILE := import robust; robust.mu([[1, 2], [3, 4]], [[-1, 0], [1, 1]]); \
	robust.tune(robust.load_study('examples/methanol_water.toml'), ['T1', 'T2', 'T3', 'T4'])

.PHONY: demo test test-quick test-slow test-lowest lint docs bench clean

demo: .venv/installed
	$(BIN)/robust screen examples/methanol_water.toml --out out
	@echo "That ranks by the paper's mu. To rank by the error after a step: $(BIN)/robust screen examples/methanol_water_ise.toml"

# The kernels are compiled first, so that the test workers do not each compile them.
test: .venv/installed-dev
	$(BIN)/python -c "$(COMPILE)"
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

test-quick: .venv/installed-dev
	$(BIN)/python -c "$(COMPILE)"
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not long"

test-slow: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -m slow

# Each dependency at the floor that pyproject.toml gives it, all together.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python .ci/floors.py > .venv-lowest/floors.txt
	.venv-lowest/bin/python -m pip install --quiet --no-compile --constraint .venv-lowest/floors.txt --editable ".[dev]"
	.venv-lowest/bin/python -c "$(COMPILE)"
	OPENBLAS_NUM_THREADS=1 .venv-lowest/bin/pytest -q -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails it.
docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/site
	@echo "Open build/site/index.html"

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv .venv-lowest out build docs/generated docs/gallery

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin

.PHONY: install demo test test-slow test-long lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	"$(BIN)/python" -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	rm -rf demo
	"$(BIN)/mpiexec" -n 2 "$(BIN)/hpcabc" run jobs/queue/demo.toml --out demo

# One worker more than a small machine has cores, since many tests wait for Slurm, hosts or time-outs.
test: install
	"$(BIN)/python" -m pytest --numprocesses 3 --dist loadgroup -m "not slow and not long"

test-slow: install
	"$(BIN)/python" -m pytest --numprocesses 3 --dist loadgroup -m slow

test-long: install
	"$(BIN)/python" -m pytest --numprocesses 3 --dist loadgroup -m long

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

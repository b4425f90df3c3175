PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-long docs lint types bench

demo: .venv/.base
	$(BIN)/negawatt demo

# Many tests start a process, which would otherwise compile the whole package again.
unexport PYTHONDONTWRITEBYTECODE

# Four processes fill two cores, as many tests wait for a server.
JOBS ?= 4
test: .venv/.dev
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

test-long: .venv/.dev
	$(BIN)/pytest -m long --numprocesses 2 --dist loadfile $(ARGS)

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# The checkout is the package, so mypy finds it through a link that bears the package's name.
FOLDERS ?= schemas certs market transport ven vtn conformance devices trading _server _simulation cli
types: .venv/.dev
	mkdir -p .venv/typed && ln -sfn ../.. .venv/typed/negawatt
	cd .venv/typed && ../bin/mypy --config-file ../../pyproject.toml $(addprefix -p negawatt.,$(FOLDERS))

docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: .venv/.dev
	$(BIN)/python benchmarks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.docs: constraints.txt | $(BIN)/python
	$(INSTALL) '.[docs]'
	touch $@ .venv/.base

.venv/.dev: constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.base

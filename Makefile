PYTHON ?= python3
BIN := .venv/bin
LIBRARIES := darts,neuralforecast,pytorch-forecasting,pytorch-tabular

.PHONY: demo test test-data test-integrations lint docs dist

demo: .venv/installed
	$(BIN)/python examples/quickstart.py

test: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not real_data"

test-data: .venv/installed
	$(BIN)/python -m pytest -q -n 2 -m real_data

test-integrations: .venv-integrations/installed
	.venv-integrations/bin/python -m pytest -q -n 2 --dist loadfile tests/integrations

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build

dist: .venv/installed
	$(BIN)/python -m build

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[dev,docs]"
	touch $@

# The libraries need older pandas and torchmetrics. Compiling all their files would take a minute.
.venv-integrations/installed: pyproject.toml constraints-integrations.txt
	$(PYTHON) -m venv .venv-integrations
	.venv-integrations/bin/pip install -q --no-compile -c constraints-integrations.txt \
		-e ".[$(LIBRARIES)]" pytest pytest-xdist
	touch $@

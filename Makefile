PYTHON ?= python3
export SOURCE

.PHONY: demo test test-upstream lint docs notebooks bench

demo: .venv-demo/ready
	.venv-demo/bin/crab-xarray demo $${SOURCE:+"$$SOURCE"}

# Compiled first, since many tests start a new Python.
test: .venv-test/ready
	@.venv-test/bin/python -m compileall -q crab_xarray
	.venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile $(ARGS)

# Its own environment, so that pre-releases never reach `make test`.
test-upstream: .venv-upstream/ready
	.venv-upstream/bin/python -m pip install -q --pre --upgrade xarray dask distributed
	.venv-upstream/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

docs: .venv-test/ready
	.venv-test/bin/sphinx-build -q -W --keep-going -d build/doctrees docs build/docs

notebooks: .venv-test/ready
	.venv-test/bin/python notebooks/refresh.py

bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/run.py $(ARGS)

EXTRAS_demo = plot
EXTRAS_test = test,lint,docs
EXTRAS_upstream = test
EXTRAS_bench = bench

# uv is much faster than pip, but does not read pip's settings, so pip is the fallback.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install -q uv
	.venv-$*/bin/uv pip install -q --python .venv-$*/bin/python --compile-bytecode -e ".[$(EXTRAS_$*)]" \
		|| .venv-$*/bin/python -m pip install -q -e ".[$(EXTRAS_$*)]"
	touch $@

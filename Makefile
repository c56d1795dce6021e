PYTHON ?= python3
PIP_INSTALL = -m pip install --quiet --disable-pip-version-check

.PHONY: demo install test lint notebooks peers

demo: .venv/.installed
	.venv/bin/python -m experiments.imagenet_multisize

install: .venv/.installed

test: .venv/.installed-dev
	.venv/bin/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/.installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/mypy --platform win32 --cache-dir .mypy_cache/win32 spp_jax
	.venv/bin/lint-imports

# Executes the notebooks in place. With NOTEBOOKS=--quick, at small settings and without saving.
notebooks: .venv/.installed-dev
	.venv/bin/python notebooks/execute.py $(NOTEBOOKS)

# PyTorch is only for the benchmarks and the tests' reference outputs, so it lives apart.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python $(PIP_INSTALL) torch==2.14.1 torchvision==0.29.1 pillow \
		timm==1.0.31 transformers==5.27.1

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "spp-jax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@echo "Installing spp-jax into .venv"
	.venv/bin/python $(PIP_INSTALL) --constraint constraints.txt --editable '.[video]'
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	@echo "Installing spp-jax and its development tools into .venv"
	.venv/bin/python $(PIP_INSTALL) --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/.installed

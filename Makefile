# Every target creates .venv if needed. `make setup ROS=ros-jazzy` takes the Jazzy wheels.

PYTHON ?= python3
BIN := .venv/bin

ifdef ROS_DISTRO
  # A sourced ROS is used as it is, and its compiled modules fit one major version of NumPy.
  VENV_FLAGS := --system-site-packages
  PINS := 'numpy==$(shell $(PYTHON) -c 'import numpy; print(numpy.__version__[0])').*' 'coverage>=7.6.1'
else ifeq ($(shell uname -sm),Linux x86_64)
  ROS ?= ros
endif
INSTALL = $(BIN)/python -m pip install $(PINS) --editable

.PHONY: setup demo test lint

setup: .venv/.prepared .venv/.test

demo: .venv/.prepared
	$(BIN)/simsync demo

test: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile $(PYTEST_FLAGS)

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy

.venv/.installed: setup.cfg setup.py
	$(PYTHON) -m venv $(VENV_FLAGS) .venv
	$(INSTALL) '.$(if $(ROS),[$(ROS)])'
	@touch $@

.venv/.test .venv/.lint: .venv/.%: .venv/.installed
	$(INSTALL) '.[$*]'
	@touch $@

.venv/.prepared: .venv/.installed $(wildcard msg/*.msg srv/*.srv)
	$(BIN)/python tools/prepare.py
	@touch $@

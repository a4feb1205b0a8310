# Each target sets up .venv by itself. It needs Python 3.12 or newer; name one with PYTHON=... if none is found.
PYTHON ?= $(shell for python in python3.12 python3.13 python3 "$$(pyenv root 2>/dev/null)"/versions/3.1[23]*/bin/python; do \
	"$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo "$$python" && break; done)
BIN := .venv/bin
# Without cached bytecode, every LeRobot command spends half a minute compiling its imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test mypy pytest install

demo: install
	$(BIN)/lerobot-adaflow demo

quick: install
	$(BIN)/ruff check .
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -m "not slow"

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --jobs=2 mypy pytest

mypy: install
	$(BIN)/mypy

pytest: install
	$(BIN)/pytest --numprocesses=2 --dist=worksteal

install: .venv/.installed

.venv/.installed: pyproject.toml
	@test -n "$(PYTHON)" || { echo "LeRobot needs Python 3.12 or newer. Install it, or pass PYTHON=<path>."; exit 1; }
	test -x $(BIN)/pip || "$(PYTHON)" -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --python $(BIN)/python --editable ".[dev]"
	@$(BIN)/python -c "import cv2" || { echo "OpenCV needs system libraries: apt-get install libgl1 libglib2.0-0"; exit 1; }
	touch $@

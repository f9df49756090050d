# With a ROS 2 distribution sourced, these use it. Without one, they install its wheels.
PYTHON ?= python3

ifdef ROS_DISTRO
VENV ?= .venv-$(ROS_DISTRO)
VENV_OPTIONS := --system-site-packages
# The distribution's messages are compiled against its own NumPy.
KEEP := numpy==$(shell $(PYTHON) -c "import numpy; print(numpy.__version__)")
else
VENV ?= .venv
ROS := ros
ROS_TEST := ros,ros-test,
# Set by the wheels of another environment, it would keep these from finding their libraries.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE
endif

INSTALL = $(VENV)/bin/python -m pip install --disable-pip-version-check $(KEEP) --editable

.PHONY: demo demo-rover demo-fleet test lint

demo: $(VENV)/.demo
	$(VENV)/bin/roslam-eqf demo

demo-rover: $(VENV)/.demo
	$(VENV)/bin/roslam-eqf demo rover

demo-fleet: $(VENV)/.demo
	$(VENV)/bin/roslam-eqf demo fleet --out results/demo-fleet --seconds 90 --rate 2

# The live tests mostly wait, so three processes keep even two cores busy.
test: $(VENV)/.test
	$(VENV)/bin/python -m pytest --numprocesses 3 --dist worksteal $(TESTS)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV_OPTIONS) $(VENV)

$(VENV)/.demo: EXTRAS = $(ROS)
$(VENV)/.test: EXTRAS = $(ROS_TEST)test
$(VENV)/.lint: EXTRAS = lint
$(VENV)/.demo $(VENV)/.test $(VENV)/.lint: setup.py | $(VENV)/bin/pip
	$(INSTALL) ".$(if $(EXTRAS),[$(EXTRAS)])"
	touch $@

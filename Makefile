PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# These two files mark what the venv holds: the core alone, or also the extras and the tools.
CORE = $(VENV)/.core
READY = $(VENV)/.ready
CORE_VENV ?= .venv-core
EV2GYM_VENV ?= .venv-ev2gym
OLDEST_VENV ?= .venv-oldest
# Site files of the recorded sites that `make results` and `make site-statistics` use.
RECORDED ?= $(wildcard ../shared/sites/oslo.toml ../shared/sites/jpl.toml)

.PHONY: demo test test-core test-random test-oldest lint docs tutorial picture
.PHONY: bench ev2gym results results-2 chargers drivers tight-limits
.PHONY: methods learners rewards agents site-statistics

demo: $(CORE)
	$(BIN)/v2g evaluate --episodes 8

test test-core test-random test-oldest: export OMP_NUM_THREADS = 1

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile

# The tests that need no extra, in a venv that has none. PYTHON=python3.13 chooses its Python.
test-core: $(CORE_VENV)/.ready
	$(CORE_VENV)/bin/pytest -n 2 --dist loadfile

# The property tests, on new random examples. `make test` always draws the same ones.
test-random: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -m hypothesis --hypothesis-profile random

# All tests, with each lower bound of pyproject.toml as the exact version.
test-oldest: $(OLDEST_VENV)/.ready
	$(OLDEST_VENV)/bin/pytest -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning, such as a broken link, fails the build.
docs: $(READY)
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs
	@echo 'open build/docs/index.html'

# Reruns docs/tutorial.md, and rewrites its results, its pictures and the notebook.
tutorial: $(READY)
	$(BIN)/python -m docs.build_tutorial

# With WRITE=1, these also rewrite their tables in docs/.
bench: $(READY)
	$(BIN)/python -m benchmarks.speed --ev2gym $(EV2GYM_VENV) $(if $(WRITE),--write)

results: $(READY)
	$(BIN)/python -m benchmarks.policies --recorded $(RECORDED) $(if $(WRITE),--write)

results-2: $(READY)
	$(BIN)/python -m benchmarks.open_problems $(if $(WRITE),--write)

chargers: $(READY)
	$(BIN)/python -m benchmarks.chargers $(if $(WRITE),--write)

drivers: $(READY)
	$(BIN)/python -m benchmarks.drivers $(if $(WRITE),--write)

tight-limits: $(READY)
	$(BIN)/python -m benchmarks.tight_limits $(if $(WRITE),--write)

methods: $(READY)
	$(BIN)/python -m benchmarks.methods $(if $(WRITE),--write)

learners: $(READY)
	$(BIN)/python -m benchmarks.learners $(if $(WRITE),--write)

rewards: $(READY)
	$(BIN)/python -m benchmarks.rewards $(if $(WRITE),--write)

site-statistics: $(READY)
	$(BIN)/python -m benchmarks.sites $(RECORDED) $(if $(WRITE),--write)

agents: $(READY)
	$(BIN)/python -m benchmarks.ship_agents
	$(BIN)/python -m benchmarks.ship_agent_rl

picture: $(READY)
	$(BIN)/python examples/plot_a_day.py docs/day.png

ev2gym:
	$(PYTHON) -m venv $(EV2GYM_VENV)
	$(EV2GYM_VENV)/bin/pip install ev2gym==2.0.0 pandapower numba multicopula psutil 'setuptools<80'

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(CORE): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

# It compiles the kernel here, because otherwise both test workers would.
$(READY): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e '.[all,dev,docs]'
	$(BIN)/python -c "import gymnasium, v2g_gym; env = gymnasium.make('V2G-v0'); \
		env.reset(); env.step(env.action_space.sample())"
	touch $(CORE) $@

$(CORE_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(CORE_VENV)
	$(CORE_VENV)/bin/pip install --only-binary :all: -e '.[test]'
	touch $@

$(OLDEST_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST_VENV)
	grep -oE '"[a-z0-9-]+(\[[a-z0-9,]+\])?>=[0-9.]+' pyproject.toml \
		| sed -E 's/"//; s/(\[.*\])?>=/==/' > $(OLDEST_VENV)/pins.txt
	$(OLDEST_VENV)/bin/pip install -c $(OLDEST_VENV)/pins.txt -e '.[all,test-grids,dev]'
	touch $@

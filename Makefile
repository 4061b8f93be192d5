PYTHON ?= python3
VENV ?= .venv
RANKS ?= 2
DATA ?= ../shared/data
export PYTHON VENV
export HPCPTA_DATA := $(DATA)

BIN := $(VENV)/bin
PEERS := $(VENV)-peers
# Open MPI refuses root, and more ranks than cores, unless told. Other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo install install-tempo2 install-tests test test-long install-lowest test-lowest calibration kills lint paper nanograv ppta epta ipta benchmark

demo: install
	mpirun -n $(RANKS) $(BIN)/hpcpta run jobs/demo.toml -o out/demo

install:
	@scripts/install.sh

install-tempo2:
	@scripts/install.sh --tempo2

install-tests:
	@scripts/install.sh --tests

test: install-tests
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

test-long: install-tests
	$(BIN)/python -m pytest -m long

# An environment of its own, with each dependency at the lowest version that pyproject.toml allows.
# The linters are left out, since they need newer versions than hpcpta does.
install-lowest test-lowest: VENV = .venv-lowest

install-lowest:
	@mkdir -p $(VENV)
	@$(PYTHON) scripts/lowest_versions.py >$(VENV)/lowest.txt
	@PIP_CONSTRAINT=$(abspath $(VENV))/lowest.txt TEST_EXTRAS=test,docs,pint scripts/install.sh --tests

test-lowest: install-lowest
	PATH="$(abspath $(VENV))/bin:$$PATH" $(VENV)/bin/python -m pytest --numprocesses 2 --dist worksteal

calibration: install
	mpirun -n $(RANKS) $(BIN)/python jobs/calibration/check.py out/calibration $(SAMPLERS)

kills: install-tests
	$(BIN)/python -m tests.kills $(CASES) $(if $(KILLS),--kills $(KILLS))

lint: install-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.PHONY: docs
docs:
	@scripts/install.sh --docs
	$(BIN)/python scripts/reference.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

paper: install
	$(BIN)/python jobs/paper/figures.py out/paper

nanograv ppta epta: install
	mpirun -n $(RANKS) $(BIN)/python jobs/published/reproduce.py $@ $(DATA) out/$@

# STEPS="joint tensions" does only those steps. jobs/published/ipta.py lists them.
ipta: install
	mpirun -n $(RANKS) $(BIN)/python jobs/published/reproduce.py $@ $(DATA) out/$@ $(STEPS)

benchmark: install $(PEERS)/ready
	$(BIN)/python benchmarks/speed.py $(PEERS)/bin/python out/benchmark
	$(BIN)/python benchmarks/peers.py $(PEERS)/bin/python
	$(BIN)/python benchmarks/converted.py $(PEERS)/bin/python
	$(BIN)/python benchmarks/recipes.py $(PEERS)/bin/python
	$(BIN)/python benchmarks/refit.py $(PEERS)/bin/python
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/studies.py

$(PEERS)/ready: benchmarks/peers.txt
	test -d /usr/include/suitesparse || apt-get install -y -qq --no-install-recommends g++ python3-dev libsuitesparse-dev
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet --requirement $<
	touch $@

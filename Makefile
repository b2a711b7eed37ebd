PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
RESULTS ?= results/published
SWEEP := $(BIN)/python -m lagtorch -m results_dir=$(RESULTS)
REGIMES := +experiment=regime1,regime2 seeds=8 hydra/launcher=joblib
SPARSE := $(SWEEP) +experiment=sparse figures=false

.PHONY: sparse tune-sparse run test test-slow lint docs tutorial reproduce leaderboards animation benchmarks

run: $(VENV)/.run
	$(BIN)/python -m lagtorch +experiment=regime2

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

# Run the tutorial, and store its outputs in the notebook.
tutorial: $(VENV)/.dev
	$(BIN)/python docs/site/run_tutorial.py

# The sweeps behind each result of the paper. Run it again to resume.
reproduce: $(VENV)/.run
	$(SWEEP) +experiment=gb tracers=3,6,12,24,36,48 figures=false
	$(SWEEP) +experiment=gb tracers=48 filters=random filters.random.subset=1,6,12 figures=false
	$(SWEEP) +experiment=gb tracers=48 filters=random_rescaled filters.random_rescaled.subset=1,6,12 figures=false
	$(SWEEP) +experiment=shallow_water tracers=12,30,48,84,156 figures=false
	$(SWEEP) +experiment=shallow_water tracers=48 filters=random filters.random.subset=1,6,12 figures=false
	$(SWEEP) +experiment=shallow_water tracers=48 filters=random_rescaled filters.random_rescaled.subset=1,6,12 figures=false
	$(SWEEP) +experiment=estimation tracers=6,12,24,60,96 figures=false
	$(SWEEP) +experiment=estimation tracers=24 filters=lsm filters.lsm.rounds=0,1,2,4 figures=false
	$(SWEEP) $(REGIMES) tracers=3,6,12,24,36 figures=false
	$(SWEEP) $(REGIMES) tracers=6 filters=lsm_2d_wide

# The sweeps behind docs/ensembles.md.
sparse: $(VENV)/.run
	$(SPARSE) seeds=8
	$(SPARSE) tracers=3,12,24
	$(SPARSE) fix_interval=0.1,0.5,1,2 'filters=[etkf,enkbf,lsm,lsm_swept,tracer_mean,climatology]'
	$(SPARSE) fix_interval=0.2,0.5,1 filters=etkf filters.etkf.members=10,20,200
	$(SPARSE) lifetime=0.2,0.5,2 'filters=[etkf,enkbf,lsm]'
	$(SPARSE) seeds=8 filters=etkf filters.etkf.shear=false filters.etkf.relaxation=0
	$(SPARSE) seeds=8 fix_interval=1,2 filters=esmda

# The search behind the options in conf/experiment/sparse.yaml.
tune-sparse: $(VENV)/.run
	for filter in enkf etkf denkf; do \
		$(BIN)/python -m lagtorch -m +experiment=sparse results_dir=results/tuning figures=false seed=1000 duration=200 \
			tracers=3,6,12,24 filters=$$filter filters.$$filter.relaxation=0,0.1,0.2,0.3 || exit; \
	done

# The published tables: those sweeps and the rest, and the pages made from them.
leaderboards: reproduce sparse
	$(SWEEP) $(REGIMES) tracers=3,6 filters=particle figures=false
	$(SWEEP) $(REGIMES) tracers=6 training=separate 'filters=[lsm,lsm_reduced,lsm_2d,lsm_swept]' figures=false
	$(SWEEP) +experiment=estimation tracers=6 training=separate filters=lsm figures=false
	$(SWEEP) +experiment=qg seeds=4 tracers=64,128,256 figures=false
	$(SWEEP) +experiment=qg seeds=4 tracers=64,128,256 filters=eakf figures=false
	$(SWEEP) +experiment=qg seeds=4 filters=etkf figures=false
	$(SWEEP) +experiment=qg_parameters figures=false
	$(SWEEP) +experiment=qg_fine flow.tracer_direction=1,-1 figures=false
	$(BIN)/python -m lagtorch leaderboard build $(RESULTS)
	cp $(RESULTS)/leaderboards/*.csv leaderboards/
	cp $(RESULTS)/figures/skill_regime1_regime2.png leaderboards/
	cp $(RESULTS)/figures/sparse/uncertainty_fix_interval_L6.png docs/fix-interval.png
	$(BIN)/python benchmarks/pages.py

# The animation that opens the README.
animation: $(VENV)/.run
	$(BIN)/python -m lagtorch +experiment=qg filters=denkf seeds=1 animation=true figure_titles=false results_dir=results/animation
	cp results/animation/figures/qg/animation_L128.gif docs/turbulence.gif

benchmarks: $(VENV)/.run
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/pieces.py
	$(BIN)/python benchmarks/carry.py
	$(BIN)/python benchmarks/calls.py
	$(BIN)/python benchmarks/whole_runs.py
	$(BIN)/python benchmarks/turbulence.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	@touch $@ $(VENV)/.run

$(VENV)/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[docs]'
	@touch $@ $(VENV)/.run

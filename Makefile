PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
RESULTS ?= results/published
SWEEP := $(BIN)/python -m lagtorch -m results_dir=$(RESULTS)
REGIMES := +experiment=regime1,regime2 seeds=8 hydra/launcher=joblib
SPARSE := $(SWEEP) +experiment=sparse figures=false
# On one core, so that the seconds of two rows can be compared.
TIMED := $(SWEEP) threads=1 figures=false
TUNE := $(BIN)/python -m lagtorch -m results_dir=results/tuning figures=false seed=1000

.PHONY: run test test-slow lint docs tutorial animation benchmarks
.PHONY: reproduce sparse turbulence challenges publish leaderboards tune-sparse tune-turbulence tune-challenges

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
	$(SPARSE) fix_interval=0.2,1,2 filters=esmda
	$(SPARSE) filters=var4d

# The sweeps behind docs/turbulence.md and docs/parameters.md.
turbulence: $(VENV)/.run
	$(TIMED) +experiment=qg seeds=4 tracers=64,128,256 'filters=[denkf,eakf,letkf,lsm,lsm_climate,tracer_mean,climatology]'
	$(TIMED) +experiment=qg seeds=4 'filters=[etkf,var4d,neural]'
	$(TIMED) +experiment=qg_parameters
	$(TIMED) +experiment=qg_fine flow.tracer_direction=1,-1
	$(TIMED) +experiment=qg_fine flow.tracer_direction=-1 seeds=1 duration=100 'filters=[denkf,climatology]' \
		filters.denkf.members=40 filters.denkf.radius=1.5 filters.denkf.inflation=1.025

# Every published row of the challenges.
challenges: $(VENV)/.run
	$(TIMED) +experiment=far_fixes 'filters=[esmda,denkf,enkf,etkf,eakf,enkbf,lsm,lsm_swept,lsm_climate,tracer_mean,climatology]'
	$(TIMED) +experiment=far_fixes filters=esmda filters.esmda.members=35
	$(TIMED) +experiment=far_fixes filters=denkf filters.denkf.members=400
	$(TIMED) +experiment=few_tracers,coarse_model 'filters=[denkf,eakf,lsm,lsm_climate,tracer_mean,climatology]'
	$(TIMED) +experiment=few_tracers filters=neural
	$(TIMED) +experiment=few_tracers filters=denkf filters.denkf.members=80,320
	$(TIMED) +experiment=coarse_model filters=denkf filters.denkf.members=80,256

# Put the rows in $(RESULTS) among the published ones, and write the tables of the pages again.
publish: $(VENV)/.run
	$(BIN)/python benchmarks/publish.py $(RESULTS)
	$(BIN)/python -m lagtorch leaderboard draw leaderboards --out leaderboards/challenges.png
	$(BIN)/python benchmarks/pages.py

# Every published row, table and picture.
leaderboards: reproduce sparse turbulence challenges
	$(SWEEP) $(REGIMES) tracers=3,6 filters=particle figures=false
	$(SWEEP) $(REGIMES) tracers=6 training=separate 'filters=[lsm,lsm_reduced,lsm_2d,lsm_swept]' figures=false
	$(SWEEP) +experiment=estimation tracers=6 training=separate filters=lsm figures=false
	$(BIN)/python -m lagtorch leaderboard build $(RESULTS) --no-published --every-case
	cp $(RESULTS)/figures/skill_regime1_regime2.png leaderboards/
	cp $(RESULTS)/figures/qg_fine/error_L64_duration-100*.png docs/long-record.png
	$(MAKE) publish

# The search behind the options in conf/experiment/sparse.yaml.
tune-sparse: $(VENV)/.run
	for filter in enkf etkf denkf; do \
		$(TUNE) +experiment=sparse duration=200 tracers=3,6,12,24 filters=$$filter filters.$$filter.relaxation=0,0.1,0.2,0.3 || exit; \
	done

# The trials behind letkf in qg.yaml, and denkf in qg_parameters.yaml. The first line of each holds the values that were kept.
LETKF := $(TUNE) +experiment=qg seeds=1 filters=letkf
LEARNING := $(TUNE) +experiment=qg_parameters seeds=3 filters=denkf
tune-turbulence: $(VENV)/.run
	$(LETKF) tracers=64,128
	$(LETKF) tracers=64 filters.letkf.inflation=1.016
	$(LETKF) tracers=64 filters.letkf.inflation=1.03 filters.letkf.radius=1.5
	$(LETKF) tracers=128 filters.letkf.inflation=1.022
	$(LETKF) tracers=128 filters.letkf.inflation=1.035 filters.letkf.radius=1.7
	$(LEARNING)
	$(LEARNING) filters.denkf.inflation=1.045 filters.denkf.radius=1.8
	$(LEARNING) filters.denkf.inflation=1.028 filters.denkf.radius=2.0

# The trials behind the options of the challenges, which docs/challenges.md sums up.
COARSE := $(TUNE) +experiment=coarse_model seeds=1 filters=denkf filters.denkf.dt=0.01
VAR4D := $(TUNE) +experiment=few_tracers seeds=1 filters=var4d filters.var4d.shear=true filters.var4d.dt=0.01 \
	filters.var4d.window=8 filters.var4d.shift=5 filters.var4d.iterations=7
tune-challenges: $(VENV)/.run
	$(TUNE) +experiment=far_fixes seeds=4 filters=esmda
	$(TUNE) +experiment=far_fixes seeds=4 filters=esmda filters.esmda.members=76 filters.esmda.passes=12
	$(TUNE) +experiment=far_fixes seeds=4 filters=denkf filters.denkf.relaxation=0,0.3,0.6
	$(TUNE) +experiment=few_tracers seeds=2 filters=denkf filters.denkf.members=320
	$(VAR4D) filters.var4d.warm_up=25 filters.var4d.static_scale=0.6
	$(VAR4D) filters.var4d.warm_up=40 filters.var4d.static_scale=0.3 \
		filters.var4d.members=40 filters.var4d.radius=1.8 filters.var4d.inflation=1.018
	$(COARSE)
	$(COARSE) filters.denkf.members=80 filters.denkf.radius=1.8,2.3
	$(COARSE) filters.denkf.members=80 'filters.denkf.learn=[viscosity]' filters.denkf.learn_spread=0.7
	$(COARSE) filters.denkf.members=320 filters.denkf.radius=2.6 filters.denkf.inflation=1.012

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
	$(BIN)/python benchmarks/drift.py cost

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

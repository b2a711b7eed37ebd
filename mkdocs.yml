# `make docs` builds the site into build/site. It needs no network, either to build or to read.
site_name: lagtorch
site_description: Benchmarks for Lagrangian data assimilation
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from the disk
exclude_docs: |
  site/*.py
  __pycache__/
  results/
hooks: [docs/site/pages.py, docs/site/equations.py]
watch: [lagtorch, leaderboards, CONTRIBUTING.md]
extra_css: [site/style.css]

nav:
  - Home: index.md
  - Challenges: challenges.md
  - Tutorial: tutorial.md
  - How to:
      - Run a benchmark: running.md
      - Use sparse and noisy fixes: observing.md
      - Sweep and tune: sweeps.md
      - Read and compare tables: leaderboards.md
      - Make figures: figures.md
      - Add a filter or a flow: extending.md
      - Train a network: training.md
      - Forecasts and their gradients: forward-model.md
      - Work in Python: api.md
      - Map your own drifters: drifters.md
      - Read track files: track-files.md
      - Add an ocean model or wind: fields.md
      - Forecast a drift: drift.md
  - The method:
      - Flows, filters and scores: method.md
      - Ensemble Kalman filters: ensembles.md
      - Forecasting again: iterative.md
      - 4D-Var: variational.md
      - Unknown parameters: parameters.md
      - Learning by likelihood: learning.md
      - Two-layer turbulence: turbulence.md
      - References: references.md
  - Results:
      - Published leaderboards: leaderboards/README.md
      - The paper's results: paper.md
      - Performance: performance.md
  - Reference:
      - Catalogue: catalogue.md
      - API reference: api-reference.md
      - Upgrading: upgrading.md
  - Development:
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts
  icon:
    logo: material/waves
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: {icon: material/weather-sunny, name: Switch to light}

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

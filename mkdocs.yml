# scripts/docs builds this site. It opens from the disk, without a server or a network.
site_name: remgof-r
site_dir: out/manual
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/theme/hooks.py

theme:
  name: material
  font: false # the default fonts come from the network
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
extra_css:
  - theme/manual.css
extra:
  polyfills:
    - theme/iframe-worker.js # without a file of this name, the offline plugin uses the network

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Installation: installation.md
      - Guide: guide.md
      - Recipes: recipes.md
      - Coming from R: from-r.md
      - Glossary: glossary.md
      - Changelog: changelog.md
  - Topics:
      - Data: data.md
      - Sampling: sampling.md
      - Statistics: statistics.md
      - Covariates: covariates.md
      - Models: models.md
      - Standard errors: errors.md
      - Tests: tests.md
      - Better models: improving.md
      - When events happen: rates.md
      - Hyperevents: hyperevents.md
      - Large logs: large.md
      - Simulation: simulation.md
      - Reports: reports.md
      - Saving: saving.md
      - Command line: command-line.md
  - Measurements:
      - Calibration: calibration.md
      - The paper: paper.md
      - Performance: performance.md
  - Development:
      - Architecture: architecture.md
  - API reference: # hooks.py adds a page for each name in reference.md
      - All names: reference.md

# rattler-build build --recipe recipe --channel conda-forge --output-dir out/conda
# tests/test_packaging.py checks this file against pyproject.toml and environment.yml.
package:
  name: remgof-r
  version: 0.1.0

source:
  path: ..

build:
  noarch: python
  script:
    env:
      REMGOF_PORTABLE_WHEEL: "1" # conda pairs rpy2 with R
    content: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - remgof = remgof_r.cli:main

requirements:
  host:
    - python>=3.11
    - pip
    - setuptools>=77
  run:
    - python>=3.11
    - r-base>=4.4,<4.6
    - r-mgcv
    - rpy2>=3.6.2
    - chardet>=7.4
    - jinja2>=3.1
    - joblib>=1.4
    - matplotlib-base>=3.8
    - narwhals>=1.30
    - numba>=0.60
    - numpy>=1.26
    - openpyxl>=3.1
    - pandas>=2.3
    - pooch>=1.8
    - pyarrow>=16
    - rdata>=1.1
    - scipy>=1.12
    - threadpoolctl>=3.2

tests:
  - python:
      imports:
        - remgof_r
      pip_check: true
  - script:
      - remgof doctor

about:
  summary: Relational event models fitted by mgcv, with goodness-of-fit tests
  license: MIT
  license_file: LICENSE

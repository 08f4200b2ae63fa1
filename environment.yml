# conda env create -f environment.yml && conda activate remgof-r && scripts/demo
name: remgof-r
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - r-base>=4.4,<4.6
  - r-mgcv
  - r-survival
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

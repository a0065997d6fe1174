name: crab-xarray
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - av>=18
  - click>=8.2
  - cloudpickle>=3
  - dask-core>=2025.10.0
  - fsspec>=2025.10.0
  - imagecodecs>=2025.8.2
  - numpy>=2.2
  - pandas>=2.3
  - pillow>=11.3
  - pyarrow>=22
  - pyyaml>=6.0.2
  - rich>=14
  - s3fs>=2025.10.0
  - scipy>=1.15
  - pysoundfile>=0.13.1
  - tifffile>=2025.10.4
  - xarray>=2026.7.0
  - pip
  - pip:
      # Its wheel carries the ffmpeg that we test with.
      - imageio-ffmpeg>=0.6.0
      - -e .[all]

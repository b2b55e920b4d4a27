site_name: frugal
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
hooks: [docs/site/hooks.py]
extra_css: [site/tables.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - One scan: examine.md
  - A study with controls:
      - Tutorial: tutorial.md
      - Preprocessing: preprocess.md
      - Finding lesions: anomalies.md
      - Controls and findings: findings.md
      - Structures and their norms: structures.md
      - In a notebook: notebook.md
  - Groups:
      - Group maps: studies.md
      - Permutation tests: group-statistics.md
      - Tensor means: tensor-means.md
      - Directions, ODFs and shapes: sphere-statistics.md
      - Landmarks: landmarks.md
      - Surfaces: surfaces.md
  - Make and clusters: clusters.md
  - Methods:
      - The spatial reference: anomaly-methods.md
      - The global mixture: mixture.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Commands and functions: reference.md
      - Files and reports: formats.md
      - Python: python.md
      - Architecture: architecture.md

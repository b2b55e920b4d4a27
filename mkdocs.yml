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
  - Start here:
      - Overview: index.md
      - One scan: examine.md
      - A study with controls: tutorial.md
      - A study in a notebook: notebook.md
  - Single subjects:
      - Preprocessing: preprocess.md
      - Anomaly maps: anomalies.md
      - Controls and findings: findings.md
      - Structures and their norms: structures.md
      - The spatial reference: anomaly-methods.md
      - The global mixture: mixture.md
  - Groups:
      - Group maps: studies.md
      - Permutation tests: group-statistics.md
      - Tensor means: tensor-means.md
      - Directions, ODFs and shapes: sphere-statistics.md
      - Landmarks: landmarks.md
      - Surfaces: surfaces.md
  - Reference:
      - Commands and functions: reference.md
      - Files and reports: formats.md
      - Python: python.md
      - Make and clusters: clusters.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

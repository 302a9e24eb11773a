site_name: torchbio
strict: true
theme:
  name: material
  font: false
extra_css:
  - style.css
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - tables
  - toc
hooks:
  - docs/maths.py
exclude_docs: |
  *.py
  __pycache__
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            merge_init_into_class: true
            extensions:
              - docs/api_extensions.py:OneEquationEach
              - docs/maths.py:Protecting
              - docs/api_extensions.py:PublicBases
            heading_level: 1
            separate_signature: true
            line_length: 100
            show_bases: true
            show_root_heading: true
            show_source: false
            docstring_options:
              warnings: false
nav:
  - Home: index.md
  - Using it:
      - networks.md
      - training.md
      - pytorch.md
      - gradients.md
      - convolutions.md
      - engines.md
      - gpu.md
  - Equations:
      - leabra.md
      - leabra-parts.md
      - cells.md
      - plasticity.md
      - dynamic-synapse.md
      - equations.md
      - growth.md
      - bold.md
      - extending.md
  - Models:
      - models-dopamine.md
      - models-memory.md
      - models-stdp.md
  - Files:
      - files.md
      - checkpoints.md
      - interchange.md
  - Coming from:
      - from-emergent.md
      - from-annarchy.md
  - benchmarks.md
  - architecture.md
  - API reference:
      - Packages: api.md
      - torchbio: api/torchbio.md
      - torchbio.layers: api/layers.md
      - torchbio.inhibition: api/inhibition.md
      - torchbio.synapses: api/synapses.md
      - torchbio.learning: api/learning.md
      - torchbio.training: api/training.md
      - torchbio.io: api/io.md
      - torchbio.equations: api/equations.md
      - torchbio.models: api/models.md
      - torchbio.analysis: api/analysis.md
      - torchbio.plot: api/plot.md

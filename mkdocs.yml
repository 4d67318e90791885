# `make docs` builds the manual into site/. Neither the build nor the pages use the network.
site_name: ctlearn
site_description: Learned, physics-guided CT reconstruction
strict: true
exclude_docs: "*.py*"
use_directory_urls: false # so that the pages can be opened as files

theme:
  name: material
  font: false # no web fonts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false } # keyword arguments have no annotation
            docstring_section_style: list
            extensions: [docs/doctest_fences.py]
            members: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Getting started:
      - Overview: index.md
      - Tutorial: tutorial.md
  - Reconstructing:
      - Your own scan: your-scan.md
      - Artifact correction: measured-scans.md
      - Large scans: large-scans.md
      - The report: report.md
      - The audit: audit.md
      - GPUs: gpus.md
  - Methods:
      - Choosing, and classical methods: methods.md
      - universal: universal.md
      - Learned methods for one scanner: learned-methods.md
      - Denoising: denoising.md
      - Spectral CT: spectral.md
      - Micro-CT: micro-ct.md
  - Training:
      - Training: training.md
      - Training on measured scans: training-on-scans.md
      - Your own network or method: your-network.md
      - Simulating scans: simulation.md
      - Evaluation: evaluation.md
      - From your method to a paper: paper.md
  - Measurements:
      - Results: results.md
      - Performance: performance.md
  - Reference:
      - Conventions: conventions.md
      - File formats: formats.md
      - Operators: operators.md
      - API reference: api.md
  - The project:
      - Architecture: architecture.md
      - Development: development.md

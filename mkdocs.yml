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
  - Training:
      - From the command line: training.md
      - Your own measured data: measured-data.md
      - Your own network or method: your-network.md
      - Your own Trainer: your-trainer.md
      - Simulating scans: simulation.md
      - Evaluation: evaluation.md
  - Methods:
      - Choosing a method: methods.md
      - universal: universal.md
      - FBP: fbp.md
      - SIRT and CGLS: iterative.md
      - TV and PICCS: piccs.md
      - U-Net: unet.md
      - DL-PICCS: dl-piccs.md
      - Learned primal-dual and ItNet: unrolled.md
      - Dual-Net: dual-net.md
      - VSR-Net: vsr.md
      - Spectral CT: spectral.md
      - K-edge imaging: k-edge.md
      - Metal artifacts: metal.md
      - Focal-spot deblurring: deblur.md
      - Micro-CT: micro-ct.md
  - Measurements:
      - Results: results.md
      - Performance: performance.md
  - Reference:
      - Conventions: conventions.md
      - File formats: formats.md
      - Operators: operators.md
      - Cone beam: cone-beam.md
      - torch-radon: torch-radon.md
      - API reference: api.md
      - Glossary: glossary.md
  - The project:
      - Architecture: architecture.md
      - Development: development.md

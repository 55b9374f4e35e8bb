site_name: bayesmi
site_description: Multiple imputation for survival data from one Bayesian joint model
use_directory_urls: false
exclude_docs: |
  hooks.py
  outputs.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [bayesmi, README.md, CHANGELOG.md]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - By task:
      - competing-risks.md
      - centres.md
      - repeated-measurements.md
      - sampled-cohorts.md
      - prognosis.md
      - treatments.md
      - from-r.md
  - In detail:
      - guide.md
      - designs.md
      - reporting.md
      - files.md
      - simulation.md
  - How it works:
      - model.md
      - methods.md
      - limits.md
      - validation.md
      - benchmarks.md
  - Reference:
      - api.md
      - reference/bayesmi.md
      - reference/bayesmi.plot.md
      - reference/bayesmi.simulate.md
  - Project:
      - CHANGELOG.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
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
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

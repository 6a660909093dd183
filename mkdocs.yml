site_name: pymc_cmf
site_description: Bayesian collective matrix factorization for PyMC
use_directory_urls: false # so that site/index.html works without a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/links.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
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
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorials:
      - tutorials/study.md
      - tutorials/species.md
      - tutorials/drug_target.md
      - tutorials/multi_omics.md
      - tutorials/signatures.md
      - tutorials/programmes.md
      - tutorials/survey.md
      - tutorials/forecast.md
      - tutorials/intervention.md
      - tutorials/own_model.md
      - tutorials/examples.md
  - How to:
      - tables.md
      - families.md
      - slopes.md
      - time.md
      - smooth.md
      - tensors.md
      - parts.md
      - fitting.md
      - pymc.md
      - evaluation.md
      - interpretation.md
      - recommending.md
      - serving.md
      - saving.md
      - parallel.md
      - recipes.md
  - Background:
      - model.md
      - sampler.md
      - paper.md
      - departures.md
      - limits.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/ratings.md
      - benchmarks/ecology.md
      - benchmarks/drugs.md
      - benchmarks/omics.md
      - benchmarks/parts.md
      - benchmarks/surveys.md
      - benchmarks/time.md
      - benchmarks/tensors.md
      - benchmarks/clicks.md
      - benchmarks/pymc.md
      - benchmarks/choices.md
      - benchmarks/speed.md
  - Reference:
      - api.md
      - file_format.md
      - contributing.md

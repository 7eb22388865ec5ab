site_name: sasvi-jax
site_description: Certified, differentiable Lasso paths with safe screening, in pure JAX
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Overview: index.md
  - Using it:
      - tutorial.md
      - choosing.md
      - api.md
      - codes.md
      - jobs.md
      - migrating.md
      - tuning.md
      - own_solver.md
      - compilation.md
      - accelerators.md
      - scaling.md
  - Looking up:
      - reference.md
      - glossary.md
  - How it works:
      - mathematics.md
      - engine.md
  - Measurements:
      - performance.md
      - benchmarks.md
      - experiments.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]

site_name: sparsevl-jax
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from elsewhere

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - index.md
  - Fitting: [models.md, methods.md, multilevel.md, large.md, tables.md]
  - Modelling behaviour and dynamics: [dynamic.md, catalogue.md, simulation.md, groups.md]
  - Working in JAX: [in-jax.md, numpyro.md, sweeps.md, gpu.md, combinations.md]
  - Background: [vba.md, equations.md, paper.md, accuracy.md, speed.md]
  - Reference: [api.md, reference.md, benchmarks.md, architecture.md]

site_name: rwjax
site_description: Exact ensembles of interacting random walks, their continuum limits, and fits to data, on JAX
strict: true
use_directory_urls: false  # So that the pages also open from a folder.
hooks: [docs/scripts/site_pages.py, docs/scripts/site_formulas.py]
watch: [rwjax, README.md, notebooks]
exclude_docs: __pycache__
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme: {name: readthedocs, highlightjs: false, navigation_depth: 3}
extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # As git hosts make them.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/scripts/site_signatures.py]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_source: false

# site_pages.py adds the home page, the notebooks and the entries of the reference.
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Notebooks: []
  - Guides to models:
      - models.md
      - lattice.md
      - lattice-rules.md
      - lattice-variants.md
      - growing-domains.md
      - points.md
      - walkers.md
      - networks.md
      - agents.md
      - own-models.md
      - schedules.md
  - Guides to running:
      - ensembles.md
      - plots.md
      - command-line.md
      - gpus-and-clusters.md
  - Guides to equations:
      - approximations.md
      - lattice-equations.md
      - agent-equations.md
      - equations.md
      - analysis.md
  - Guides to data and fits:
      - data.md
      - fitting.md
      - errors.md
      - fitting-models.md
      - tracks.md
      - exit-times.md
      - posteriors.md
      - neural.md
      - prediction.md
      - calibration.md
      - design.md
  - Mathematics:
      - mathematics/processes.md
      - mathematics/lattices.md
      - mathematics/growing-domains.md
      - mathematics/points.md
      - mathematics/walkers.md
      - mathematics/networks.md
      - mathematics/agents.md
      - mathematics/solvers.md
      - mathematics/likelihoods.md
      - bibliography.md
  - Reference:
      - scenarios.md
      - formats.md
      - platforms.md
      - reference.md
  - Project:
      - benchmarks.md
      - architecture.md
      - CONTRIBUTING.md

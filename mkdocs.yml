site_name: pyomo-covariate
site_description: Multistage decisions from data with covariates, for Pyomo
use_directory_urls: false  # so that the built pages can be read without a server

theme:
  name: material
  font: false  # or the pages would fetch fonts from outside
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - guides/time-indexed.md
      - guides/stages.md
      - guides/data.md
      - guides/weights.md
      - guides/forecasts.md
      - guides/lookahead.md
      - guides/chains.md
      - guides/training.md
      - guides/policy.md
      - guides/many-series.md
      - guides/repeating.md
      - guides/integers.md
      - guides/service-levels.md
      - guides/risk.md
      - guides/saving.md
      - guides/comparing.md
      - guides/backtests.md
      - guides/clusters.md
      - guides/plots.md
      - guides/failures.md
      - guides/formats.md
      - guides/migrating.md
  - method.md
  - results.md
  - reference.md
  - architecture.md

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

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
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]

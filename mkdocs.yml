site_name: ssem-jax
strict: true
use_directory_urls: false
exclude_docs: |
  /site_hooks.py
  __pycache__/
not_in_nav: /examples/
validation:
  anchors: warn
  omitted_files: warn
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
markdown_extensions: [tables, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
nav:
  - index.md
  - Walk-throughs: [analyst.md, researcher.md]
  - With a log: [analyze.md, networks.md, what-changed.md, what-if.md, logs.md, live.md, off-policy.md]
  - With Python: [python.md, compare.md, worlds.md, variants.md, combining.md, stopping.md, parts.md, simulate.md]
  - Methods: [default-agent.md, paper.md, baselines.md]
  - reference.md
  - Measurements:
      - results/worlds.md
      - results/reproduce.md
      - results/railway.md
      - results/large.md
      - results/speed.md
      - results/lockstep.md
      - results/start_up.md
      - results/device-gpu.md
      - results/logs.md
      - results/networks.md
      - results/trust.md
      - results/analysis_speed.md
      - results/reading.md
  - development.md

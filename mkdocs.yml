site_name: mfinv
theme: { name: readthedocs, highlightjs: false }
strict: true
# Links name files, so that the built site can be read without a server.
use_directory_urls: false
hooks: [docs/theme/hooks.py]
exclude_docs: /theme/hooks.py
extra_css: [theme/manual.css]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/spectrum.md
      - tutorials/survey-map.md
      - tutorials/your-own.md
  - How to:
      - how-to/dachshund.md
      - how-to/large-surveys.md
      - how-to/parallel.md
      - how-to/raw-spectra.md
      - how-to/repeating.md
      - how-to/sampling.md
      - how-to/simulations.md
      - how-to/structures.md
      - how-to/temperature.md
      - how-to/troubleshooting.md
      - how-to/uncertainty.md
      - how-to/view.md
  - Explanation:
      - explanation/forest.md
      - explanation/gravity.md
      - explanation/limits.md
      - explanation/method.md
      - explanation/noise.md
      - explanation/paper.md
      - explanation/priors.md
      - explanation/sky.md
      - explanation/spectra.md
      - explanation/velocities.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/formats.md
      - reference/performance.md
      - reference/glossary.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [draw, scaled]
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

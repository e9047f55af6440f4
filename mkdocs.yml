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
  - Home: index.md
  - Gallery: gallery.md
  - Tutorials:
      - First steps: tutorials/demo.md
      - From spectra to a catalogue: tutorials/quasar-spectra.md
      - A map from deltas, in Python: tutorials/survey-map.md
      - A protocluster, with gravity: tutorials/clamato.md
      - One high-resolution spectrum: tutorials/spectrum.md
      - Your own parts: tutorials/your-own.md
  - How to:
      - Choose a prior and a model: how-to/choose.md
      - Read raw spectra: how-to/raw-spectra.md
      - Move from dachshund: how-to/dachshund.md
      - Add quasars and galaxies: how-to/tracers.md
      - Get errors and check a fit: how-to/uncertainty.md
      - Sample the posterior: how-to/sampling.md
      - Find voids and protoclusters: how-to/structures.md
      - View a map in 3D: how-to/view.md
      - Measure the temperature: how-to/temperature.md
      - Simulate a survey: how-to/simulations.md
      - Map a very large survey: how-to/large-surveys.md
      - Use many cores: how-to/parallel.md
      - Repeat a run: how-to/repeating.md
      - Troubleshoot: how-to/troubleshooting.md
      - Upgrade: how-to/upgrading.md
  - Explanation:
      - The method: explanation/method.md
      - The forest's prior: explanation/forest.md
      - Gravity as the prior: explanation/gravity.md
      - Separable priors and kernels: explanation/priors.md
      - Noise: explanation/noise.md
      - High-resolution spectra: explanation/spectra.md
      - Velocities: explanation/velocities.md
      - Positions on the sky: explanation/sky.md
      - The paper, reproduced: explanation/paper.md
      - Limits: explanation/limits.md
  - Reference:
      - Commands: reference/commands.md
      - File formats: reference/formats.md
      - Python API: reference/api.md
      - Performance: reference/performance.md
      - Glossary: reference/glossary.md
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

site_name: mfinv
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/survey-map.md
      - tutorials/spectrum.md
      - tutorials/your-own.md
      - tutorials/dachshund.md
  - Guides:
      - commands.md
      - formats.md
      - raw-spectra.md
      - sky.md
      - priors.md
      - forest.md
      - noise.md
      - uncertainty.md
      - sampling.md
      - gravity.md
      - structures.md
      - view.md
      - repeating.md
      - spectra.md
      - temperature.md
      - velocities.md
      - simulations.md
      - parallel.md
      - troubleshooting.md
  - Background:
      - method.md
      - paper.md
      - performance.md
      - limits.md
  - reference.md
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

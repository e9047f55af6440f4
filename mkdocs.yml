site_name: mfinv
theme: readthedocs
strict: true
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

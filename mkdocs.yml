site_name: skboot
theme: readthedocs
nav:
  - index.md
  - guide.md
  - examples.md
  - reporting.md
  - estimators.md
  - large-data.md
  - warnings.md
  - method.md
  - validation.md
  - paper.md
  - benchmarks.md
  - api.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true

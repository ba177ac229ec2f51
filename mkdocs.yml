site_name: skboot
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
extra_css: [style.css]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
nav:
  - Home: index.md
  - Using it:
      - guide.md
      - formulas.md
      - examples.md
      - reporting.md
      - effects.md
      - judging.md
      - surveys.md
      - estimators.md
      - large-data.md
      - warnings.md
      - upgrading.md
  - Evidence:
      - method.md
      - validation.md
      - benchmarks.md
      - paper.md
  - Reference:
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

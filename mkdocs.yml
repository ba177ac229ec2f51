site_name: skboot
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [style.css]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
nav:
  - Home: index.md
  - Using it:
      - guide.md
      - formulas.md
      - reporting.md
      - effects.md
      - judging.md
      - surveys.md
      - large-data.md
  - Gallery:
      - All examples: examples.md
      - gallery/odds.md
      - gallery/panel.md
      - gallery/ab-test.md
      - gallery/propensity.md
      - gallery/comparing.md
      - gallery/importances.md
      - gallery/survey.md
      - gallery/big-file.md
  - Reference:
      - api.md
      - warnings.md
      - estimators.md
      - pipelines.md
      - budget.md
      - upgrading.md
  - Evidence:
      - method.md
      - validation.md
      - benchmarks.md
      - paper.md
  - For developers:
      - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/quoted_types.py]
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true

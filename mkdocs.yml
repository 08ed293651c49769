site_name: cfpjax
exclude_docs: "*.py"
nav:
  - index.md
  - constraints.md
  - coming_from.md
  - projection.md
  - questions.md
  - statuses.md
  - engines.md
  - batches.md
  - methods.md
  - paper.md
  - api.md
  - reference.md
  - benchmarks.md
  - contributing.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false

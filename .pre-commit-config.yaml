# `make hooks` installs these. They use the tools that `make lint` and CI use.
repos:
  - repo: local
    hooks:
      - id: format
        name: Fix style
        entry: make format
        language: system
        types_or: [python, markdown]
        pass_filenames: false
      - id: lint
        name: Check style, imports and types
        entry: make lint
        language: system
        files: (\.py|^pyproject\.toml)$
        pass_filenames: false

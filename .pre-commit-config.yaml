# After `make check`, `.venv/bin/pre-commit install` turns these on. They use the tools and pins of .venv.
exclude: ^tests/released/
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: clang-format
        name: clang-format
        entry: .venv/bin/clang-format -i
        language: system
        types: [c++]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^hpc_ldm/.*\.py$
        pass_filenames: false

# The tools come from the environment, as in .ci/run: pip install -e ".[lint,test]"
repos:
  - repo: local
    hooks:
      - {id: ruff-format, name: ruff format, entry: ruff format, language: system, types: [python]}
      - {id: ruff, name: ruff check, entry: ruff check --fix, language: system, types: [python]}
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^gpudeconv/
        pass_filenames: false

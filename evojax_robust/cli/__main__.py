"""For `python -m evojax_robust.cli`."""

from evojax_robust.cli import app

if __name__ == "__main__":
    app()

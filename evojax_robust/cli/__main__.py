"""For `python -m evojax_robust.cli`."""

from evojax_robust.cli import main

if __name__ == "__main__":
    main()

"""The `evojax-robust` command."""

import typer

from evojax_robust.cli import cache, reading, running

app = typer.Typer(
    help="Black-box optimisation by evolution.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(reading.list_names)
app.command()(running.run)
app.command()(reading.report)
app.command()(reading.export)


def main() -> None:
    """The program. Unlike the library, it owns its process and may configure JAX."""
    cache.enable()
    app()

"""The `v2g` command. Each subcommand imports what it needs only when it runs."""

import io
import logging
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from agents.cli.benchmark import benchmark
from agents.cli.evaluate import evaluate
from agents.cli.examples import examples
from agents.cli.fit import fit
from agents.cli.inspect import inspect
from agents.cli.outputs import guarding_inputs
from agents.cli.plan import plan
from agents.cli.solve import solve
from agents.cli.train import train
from v2g_gym import InputError, __version__
from v2g_gym.errors import MissingExtraError


class _Command(TyperCommand):
    """Refuses a repeated single-valued option, of which Typer would keep only the last."""

    def parse_args(self, context: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(context).parse_args(args=list(args))
        for option in given:
            single = not (option.multiple or getattr(option, "is_flag", False))
            if single and given.count(option) > 1:
                raise InputError(f"{option.opts[0]} is given more than once; keep one")
        return super().parse_args(context, args)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (evaluate, benchmark, solve, plan, train, fit, inspect, examples):
    app.command(cls=_Command)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"v2g-gym {__version__}")
        raise typer.Exit


@app.callback()
def _v2g(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Train, score and run policies for vehicle-to-grid charging."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Bad input gives one message and status 2; a solver's failure gives status 1."""
    logging.basicConfig(format="%(message)s")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page lacks most characters
            stream.reconfigure(errors="backslashreplace")
    try:
        with guarding_inputs():
            app(arguments, prog_name="v2g", obj=arguments)
    except (InputError, MissingExtraError, OSError) as error:
        _fail(error, 2)
    except RuntimeError as error:
        from baselines import InfeasibleError, SolverError

        if not isinstance(error, InfeasibleError | SolverError):
            raise
        _fail(error, 2 if isinstance(error, InfeasibleError) else 1)


def _fail(error: Exception, status: int) -> None:
    print(f"v2g: {error}", file=sys.stderr)
    raise SystemExit(status) from None

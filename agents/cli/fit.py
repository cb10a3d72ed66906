"""`v2g fit`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from agents.cli.options import check_outputs
from v2g_gym import InputError


def fit(
    site: Annotated[str, typer.Argument(help="A site file with recorded sessions.")],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="Where to write [default: NAME.figures.json]."),
    ] = None,
) -> None:
    """Turn a recorded site into an endless one of any size, fitted to its training weeks."""
    out = out or Path(f"{Path(site).stem}.figures.json")
    if out.suffix.lower() != ".json":
        raise InputError(f"{out}: the fitted site is JSON; give a name that ends in .json")
    check_outputs([out], [site])

    from v2g_gym.sites.fit import fit_site, save_figures

    figures = fit_site(site)
    save_figures(figures, out)
    days = figures["fitted_days"]
    print(f"fitted to {days} training days; use it as --site {out}", file=sys.stderr)
    print(out)

"""`v2g fit`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from agents.cli.options import check_outputs
from v2g_gym import InputError


def fit(
    site: Annotated[str, typer.Argument(help="Give a site file with recorded sessions.")],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="Write to this file. The default is NAME.figures.json."),
    ] = None,
) -> None:
    """Fit a site to a recording.

    It uses the training weeks. The fitted site draws new days, with any number of chargers.
    """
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

"""Generated against recorded days, for docs/sites.md: `make site-statistics`."""

import argparse
from pathlib import Path

from benchmarks.pages import publish, table
from v2g_gym.sites import load_site
from v2g_gym.sites.statistics import site_statistics

FITTED = {"oslo": "residential", "jpl": "workplace"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=Path, nargs=2, help="oslo.toml and jpl.toml")
    parser.add_argument("--write", action="store_true", help="update docs/sites.md")
    args, columns = parser.parse_args(), {}
    for site in map(load_site, args.sites):
        columns[f"{site.name}, recorded"] = site_statistics(site=site)
        columns[f"`{FITTED[site.name]}`"] = site_statistics(
            site=FITTED[site.name], chargers=site.chargers
        )
    names = next(iter(columns.values()))
    rows = [[name, *(f"{column[name]:.1f}" for column in columns.values())] for name in names]
    publish("sites.md", "statistics", table(["", *columns], rows), args.write)


if __name__ == "__main__":
    main()

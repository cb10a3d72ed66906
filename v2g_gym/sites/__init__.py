"""Sites yield scenarios: generated ones from fitted figures, recorded ones from a user's files."""

from v2g_gym.sites.site import Site
from v2g_gym.sites.site_file import BUILT_IN, load_site

__all__ = ["BUILT_IN", "Site", "load_site"]

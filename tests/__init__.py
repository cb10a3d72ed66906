"""A regular package, as acnportal installs a `tests` of its own that would hide this one."""

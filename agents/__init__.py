"""Learners, reports and the `v2g` command. Importing this package loads no torch."""

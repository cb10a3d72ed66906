"""The `v2g` command."""

"""Vehicle-to-grid charging environments."""

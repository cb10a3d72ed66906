import pytest


@pytest.fixture
def save(tmp_path):
    """Write lines of text, or bytes, to a file and return its path."""

    def write(*lines, name="export.csv", encoding="utf-8", end="\n"):
        raw = lines[0] if isinstance(lines[0], bytes) else (end.join(lines) + end).encode(encoding)
        (tmp_path / name).write_bytes(raw)
        return tmp_path / name

    return write

from itertools import count

import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a new file, whose name says nothing of its format."""
    numbers = count()

    def to_file(content):
        path = tmp_path / f"file{next(numbers)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return to_file

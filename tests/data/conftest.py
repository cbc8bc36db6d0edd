import pytest

from mrdsl.data.reader import read


@pytest.fixture
def load(tmp_path):
    """Read text or bytes as a file whose name says nothing of its layout."""

    def run(content, **options):
        path = tmp_path / "sample"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return run

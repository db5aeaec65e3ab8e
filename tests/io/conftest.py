import pytest

from streamhawkes.io import open_source


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes, and give the path."""

    def save(content, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def drain():
    """All the batches of a source."""

    async def batches(source, **options):
        return [batch async for batch in open_source(source, **options).batches()]

    return batches

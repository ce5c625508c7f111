import pytest

from tests.training.scenes import write_colmap


@pytest.fixture
def scene(tmp_path):
    write_colmap(tmp_path / "dots", [f"{i}.png" for i in range(5)])
    return tmp_path / "dots"

import pytest


@pytest.fixture
def scene(tmp_path):
    from tests.training.scenes import write_colmap  # The GPU tests are collected without its needs.

    write_colmap(tmp_path / "dots", [f"{i}.png" for i in range(5)])
    return tmp_path / "dots"

import pytest

from splat_ssim.profiling import meters, spread
from tests.profiling.clock import Clock


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(meters, "time", Clock())
    monkeypatch.setattr(spread.Load, "waiting_share", lambda _: 0)
    return meters.time

"""What the user has chosen, through the flags of `run` or the arguments of `install`."""

from __future__ import annotations


class Settings:
    def __init__(self) -> None:
        self.compare = False
        self.logdir: str | None = None
        self.stand_in = True


settings = Settings()

"""Where a command runs, and where its result goes."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jaxdd.cli import options


@dataclass(frozen=True)
class Destination:
    """The options for where a command runs and writes. None of them changes the result."""

    out: options.Out = None
    overwrite: options.Overwrite = False
    picture: options.Picture = True
    scheduler: options.Scheduler = None
    checkpoint_seconds: options.CheckpointSeconds = 60.0

    painter: ClassVar[Any]  # not an option; made early, since it forks before JAX starts

    def __post_init__(self) -> None:
        from jaxdd.cli.painter import Painter

        vars(self)["painter"] = Painter(self.picture)

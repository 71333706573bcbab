"""Drawing a command's picture. Loading matplotlib takes as long as a small run, so where it is
safe, a second process gets ready meanwhile."""

import contextlib
import io
import multiprocessing
import signal
import sys
from pathlib import Path
from typing import Any


class Painter:
    """Draws a result's overview: in a forked process if possible, and otherwise in this one."""

    def __init__(self, is_wanted: bool) -> None:
        self._pipe: Any = None
        # A process can be forked only before JAX has started its threads.
        if not is_wanted or sys.platform != "linux" or "jax" in sys.modules:
            return
        import jaxdd.results.evolution  # noqa: F401 - imported before the fork, for both

        context = multiprocessing.get_context("fork")
        self._pipe, other_end = context.Pipe()
        sys.stdout.flush()
        context.Process(target=self._serve, args=(other_end,), daemon=True).start()
        other_end.close()

    def begin(self, result: Any, members: int | None) -> None:
        import jax

        from jaxdd.model.system import with_units_of

        on_host = jax.device_get(result)
        self._request = on_host._with(system=with_units_of(result.system, on_host.system)), members
        if self._pipe is not None:
            with contextlib.suppress(OSError):
                self._pipe.send(self._request)

    def finish(self, path: Path) -> None:
        from jaxdd.io.atomic import replacing

        picture = None
        if self._pipe is not None:
            with contextlib.suppress(OSError, EOFError):
                picture = self._pipe.recv_bytes()
        with replacing(path) as draft:
            draft.write_bytes(picture or _png(*self._request))
        print(f"Picture: {path}")

    def _serve(self, pipe: Any) -> None:
        """Draw the picture in the forked process, which ends with the main one.

        Errors are ignored here: the main process then draws the picture itself, and reports them.
        """
        self._pipe.close()
        for request in signal.SIGINT, signal.SIGTERM:
            signal.signal(request, signal.SIG_DFL)
        sys.modules["jax"].config.update("jax_platforms", "cpu")
        with contextlib.suppress(Exception):
            import jaxdd.plot.overview  # noqa: F401

            if not pipe.poll():
                from matplotlib.figure import Figure

                figure = Figure(figsize=(1, 1))
                figure.subplots()
                figure.savefig(io.BytesIO())  # loads the fonts
            pipe.send_bytes(_png(*pipe.recv()))


def _png(result: Any, members: int | None) -> bytes:
    from jaxdd.plot.overview import overview

    buffer = io.BytesIO()
    overview(result, members).savefig(
        buffer, format="png", dpi=130, pil_kwargs={"compress_level": 3}
    )
    return buffer.getvalue()

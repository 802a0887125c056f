"""The progress bar, which also says when a kernel is being compiled."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ._backend.compiler.pipeline import observers


@contextmanager
def progress_bar(**options: Any) -> Iterator[Any]:
    """Yield a `tqdm` bar with these options. Its postfix names a compiling kernel."""
    from tqdm.auto import tqdm  # slow to import, and rarely needed

    with tqdm(**options) as bar:
        usual_postfix = ""

        def show(kernel: str | None) -> None:
            nonlocal usual_postfix
            if kernel:
                usual_postfix = bar.postfix or ""
            bar.set_postfix_str(f"compiling {kernel}" if kernel else usual_postfix)

        observers.append(show)
        try:
            yield bar
        finally:
            observers.remove(show)

"""Terminal output shared by the commands."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as columns
from rich.console import Console

# Users' names and paths are printed as they are, never read as markup.
console = Console(markup=False, highlight=False, emoji=False)


def say(text: str = "", style: str | None = None) -> None:
    """Print a line without hard wrapping, so that paths and commands can be copied."""
    console.print(text, style=style, soft_wrap=True)


def progress_display(*extra: columns.ProgressColumn) -> columns.Progress:
    """Return a display for bars with time remaining; it shows nothing outside a terminal."""
    return columns.Progress(
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.MofNCompleteColumn(),
        columns.TimeElapsedColumn(),
        columns.TextColumn("left"),
        columns.TimeRemainingColumn(),
        *extra,
        console=console,
        transient=True,
        refresh_per_second=4,
        speed_estimate_period=3600,
        disable=not console.is_terminal,
    )


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show one bar, and yield the ``progress(done, total)`` callback that moves it."""
    with progress_display() as display:
        task = display.add_task(description, total=None)
        yield lambda done, total: display.update(task, completed=done, total=total)

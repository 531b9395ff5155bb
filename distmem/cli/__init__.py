"""The `distmem` command. Modules here import NumPy, Numba and Dask late, so that `--help` starts at once."""

import logging
import os
import sys
import threading
import warnings

import click

from distmem import InputError, StoreError
from distmem.cli import demo, inspect, make, query, whole_polytope
from distmem.cli.terminal import clear_line, printable, say


class _Workflow(click.Group):
    """A group that lists its commands in the order of their use, and not by the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return super().get_command(ctx, cmd_name.replace("_", "-"))  # as the method of that name is spelled


@click.group(cls=_Workflow, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="distmem")
def program() -> None:
    """Membership and ray queries on a huge convex polytope {x : A x <= b}."""


for _command in (
    demo.demo,
    make.generate,
    make.build,
    query.contains,
    query.shoot,
    query.margin,
    query.tightest,
    query.loading,
    query.maximize,
    query.project,
    query.combination,
    query.envelope,
    query.leave_one_out,
    whole_polytope.box,
    whole_polytope.reduce,
    whole_polytope.shadow,
    whole_polytope.vertices,
    whole_polytope.sample,
    whole_polytope.volume,
    whole_polytope.plot,
    inspect.info,
    inspect.verify,
    make.compile_kernels,
):
    program.add_command(_command)


def _explain(error: Exception) -> str:
    """Return the message for a failure. Dask's errors are told by name, so that Dask need not be imported."""
    name = type(error).__name__
    if name in ("CommClosedError", "FutureCancelledError", "CancelledError", "ClosedClientError"):
        remedy = "the same command resumes a build, or a batch that has -o"
        return f"the connection to the scheduler was lost ({error}); {remedy}"
    if name == "KilledWorker":
        return f"{error}\nWorkers that keep dying are usually short of memory: see `distmem info`"
    if isinstance(error, ValueError) and "support range requests" in str(error):  # fsspec's advice is for programmers
        return "the HTTP server does not answer range requests, which .npy, .npz and Parquet need: download the file"
    if isinstance(error, InputError):
        return error.for_command
    return str(error) if isinstance(error, StoreError | OSError) else f"{name}: {error}"


def _as_warning(message: object, category: type, filename: str, lineno: int, line: str | None = None) -> str:
    """Format a warning without its place in the code, and clear the line of progress to make way for it."""
    clear_line()
    return f"warning: {message}\n"


def main() -> None:
    """Run the command line.

    It exits with 2 on bad input, and 1 on any other failure. DISTMEM_TRACEBACK=1 shows where that arose.
    """
    warnings.formatwarning = _as_warning
    logging.getLogger("distmem").setLevel(logging.ERROR)  # a job's summary says the same
    try:
        program(prog_name="distmem", windows_expand_args=False)  # a path is never a pattern
    except Exception as error:
        if os.environ.get("DISTMEM_TRACEBACK"):
            raise
        lines = f"error: {_explain(error)}".split("\n")
        say("\n".join(map(printable, lines)))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as end:
        # Ctrl-C can leave a task's thread behind, and Python would wait for it.
        if any(thread.name.startswith("distmem-task") for thread in threading.enumerate()):
            sys.stdout.flush()
            os._exit(int(end.code or 0))
        raise

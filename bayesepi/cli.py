"""The command line. Each command imports what it needs, so that --help is instant."""

import atexit
import gc
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesepi import __version__
from bayesepi.catalogue import EXAMPLES
from bayesepi.errors import DataError, ModelError, StudyWarning
from bayesepi.progress import waiting

app = typer.Typer(
    help="Bayesian and maximum-likelihood designs for drug safety studies in health registers.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


_Format = Annotated[Format, typer.Option("--format", help="How results are printed.")]


@contextmanager
def _plain_messages() -> Iterator[None]:
    """A user's mistake is one message, and a warning is one paragraph, on standard error."""

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        typer.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", StudyWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except BrokenPipeError:
            raise
        except (DataError, ModelError, OSError) as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(1) from None
        except MemoryError as error:
            detail = f" ({error})" if str(error) else ""
            typer.echo(
                f"Error: The machine ran out of memory{detail}. Read fewer `columns`, keep a large "
                "register as Parquet, or use a machine with more memory.",
                err=True,
            )
            raise typer.Exit(1) from None


def _print(text: str, form: Format) -> None:
    """CSV and JSON are for programs, so they are UTF-8 whatever the terminal's encoding."""
    if form is not Format.table and hasattr(sys.stdout, "buffer"):
        typer.echo(text.encode("utf-8", "backslashreplace"), nl=False)
    else:
        typer.echo(text, nl=False)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesepi {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


@app.command()
def run(
    spec: Annotated[Path, typer.Argument(help="A TOML file that describes the study.")],
    data: Annotated[
        Path | None, typer.Option(help="Use this file in place of the spec's data.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the tables, saved fits and report.")
    ] = None,
    mle: Annotated[
        bool, typer.Option("--mle", help="Maximum likelihood only, which is instant.")
    ] = False,
    firth: Annotated[bool, typer.Option("--firth", help="The same, with Firth's penalty.")] = False,
    form: _Format = Format.table,
) -> None:
    """Fit the study that a spec describes."""
    with _plain_messages():
        from bayesepi.runs.run import Run
        from bayesepi.runs.spec import read_spec

        study = read_spec(spec, data)
        if out is not None:
            # Reports need Matplotlib, which takes longer to import than a small study to fit.
            from bayesepi.runs.folder import APPROVAL, prepare_folder, write_folder

            out = prepare_folder(out, study)
        with waiting("Running the study:"):
            finished = Run.of(study, mle, firth)
        _print(finished.render(form), form)
        if out is not None:
            with waiting("Writing the results:"):
                write_folder(finished, out)
            typer.echo(
                f"Results are in {out}. Open paper.docx, or report.html for the full record.",
                err=True,
            )
            if study.mask_below:
                typer.echo(f"{APPROVAL} lists them for whoever approves the export.", err=True)
        if finished.refusals:
            raise ModelError(" ".join(finished.refusals))


@app.command()
def example(
    design: Annotated[str, typer.Argument(help=f"One of: {', '.join(EXAMPLES)}.")],
    folder: Annotated[Path, typer.Argument(help="Where to write it.")],
) -> None:
    """Write a design's example spec and its data."""
    with _plain_messages():
        from bayesepi.runs.example import write_example

        typer.echo(f"Written. Next: bayesepi run {write_example(design, folder)}", err=True)


@app.command()
def simulate(
    study: Annotated[
        str, typer.Argument(help="Such as latent-exposure, incidence-density or prior-event-rate.")
    ],
    replicates: Annotated[
        int | None, typer.Option(help="Simulated studies for each setting.")
    ] = None,
    setting: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE,...", help="Keep only these settings. May be repeated."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Local processes; by default one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep finished work here, and resume from it.")
    ] = None,
    random_seed: int = 0,
    form: _Format = Format.table,
) -> None:
    """Repeat a published simulation study."""
    with _plain_messages():
        from bayesepi.runs.tables import as_csv, as_records
        from bayesepi.simulation import run_published
        from bayesepi.tables.display import Section, as_text

        table = run_published(
            study,
            replicates=replicates,
            settings=_settings(setting or []),
            workers=workers,
            scheduler=scheduler,
            checkpoint=checkpoint,
            random_seed=random_seed,
        )
        if form is Format.csv:
            _print(as_csv(table), form)
        elif form is Format.json:
            typer.echo(json.dumps(as_records(table), indent=2))
        else:
            typer.echo(as_text([Section("", table=table)], every_row=True))


def _settings(typed: list[str]) -> dict[str, list[str]] | None:
    settings: dict[str, list[str]] = {}
    for text in typed:
        column, _, values = text.partition("=")
        if not values:
            raise ModelError(
                f"--setting takes COLUMN=VALUE, such as controls_per_case=1, not {text!r}."
            )
        settings.setdefault(column.strip(), []).extend(value.strip() for value in values.split(","))
    return settings or None


def main() -> None:
    # A label that the terminal's encoding lacks must not cost the results.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Searching the imported libraries for garbage, again and again and at exit, costs a short run
    # a fifth of its time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="bayesepi")

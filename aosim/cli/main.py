"""The `aosim` command. Each command imports what it needs, so that --help answers at once."""

import io
import json
import logging
import signal
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import aosim
from aosim.errors import InputError, SimulationError, printable
from aosim.support import machine

if TYPE_CHECKING:
    from aosim.scenario.schema import Scenario

app = typer.Typer(
    help="Simulate adaptive optics with a coronagraph, and measure speckle lifetimes.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_SCENARIO_HELP = "A TOML file, or the name of a bundled scenario."
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a key of the scenario. Repeatable."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Folder for the result. Default: runs/NAME.")
]
Device = Annotated[str, typer.Option(help="auto, cpu, gpu or gpu:N.")]
Threads = Annotated[int | None, typer.Option(help="Cores to use. Default: all that the work can.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoints.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start a local Dask cluster.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join a Dask cluster.")]
Run = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a finished run.")]
Force = Annotated[bool, typer.Option("--force", help="Replace a finished result.")]


def _load(scenario: str, settings: list[str] | None) -> "Scenario":
    from aosim.scenario.keys import parse_assignment

    return aosim.load(scenario, dict(map(parse_assignment, settings or [])))


def _default_out(source: str | Path) -> Path:
    from aosim.scenario.loading import unreserved

    return Path("runs") / unreserved(Path(source).stem.strip(".") or "result")


def _print_report(out: Path) -> None:
    if (out / "report.html").exists():
        print(printable(f"Report: {out / 'report.html'}"))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"aosim {aosim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(help=_SCENARIO_HELP)],
    out: Out = None,
    settings: Settings = None,
    device: Device = "auto",
    threads: Threads = None,
    force: Force = False,
    resume: Resume = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate a scenario, and write its maps and report."""
    from aosim.cli.terminal import print_cases, progress_bar
    from aosim.results import labels

    loaded = _load(scenario, settings)
    out = out or _default_out(scenario)
    cluster: dict[str, Any] = {"threads": threads, "workers": workers, "scheduler": scheduler}
    failure = None
    with progress_bar("Designing the controllers", "Simulating") as progress:
        try:
            result = aosim.simulate(
                loaded, out, device=device, force=force, resume=resume, progress=progress, **cluster
            )
        except SimulationError as error:
            if error.result is None:
                raise
            result = error.result
            failure = error
    print_cases(result)
    print(labels.speed(result))
    _print_report(out)
    if failure is not None:
        raise failure


@app.command()
def dataset(
    scenario: Annotated[str, typer.Argument(help=_SCENARIO_HELP)],
    episodes: Annotated[int, typer.Option(metavar="N", help="How many the set is to have.")],
    out: Out = None,
    settings: Settings = None,
    device: Device = "auto",
    threads: Threads = None,
    force: Force = False,
    resume: Resume = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Record varied episodes as training data. With --resume, more episodes extend a set."""
    from aosim.cli.terminal import progress_bar

    loaded = _load(scenario, settings)
    out = out or _default_out(scenario)
    cluster: dict[str, Any] = {"threads": threads, "workers": workers, "scheduler": scheduler}
    with progress_bar("Designing the controller", "Simulating") as bar:
        store = aosim.write_dataset(
            loaded,
            out,
            episodes,
            device=device,
            force=force,
            resume=resume,
            progress=bar,
            **cluster,
        )
    print(printable(f"{episodes} episodes: {store}"))


@app.command()
def evaluate(
    scenario: Annotated[str, typer.Argument(help=_SCENARIO_HELP)],
    controller: Annotated[
        list[str],
        typer.Option(metavar="KIND_OR_FILE", help="Repeat it. The first is the baseline."),
    ],
    episodes: Annotated[
        str, typer.Option(metavar="N", help="A count, or numbers like 8,18,28.")
    ] = "20",
    design: Annotated[
        str, typer.Option(help="nominal, or each for a design per episode.")
    ] = "nominal",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for the result. Default: runs/NAME-evaluation."),
    ] = None,
    settings: Settings = None,
    device: Device = "auto",
    threads: Threads = None,
    force: Force = False,
    resume: Resume = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Score controllers against each other on the same episodes."""
    from aosim.cli.terminal import print_table, progress_bar
    from aosim.results.evaluation import HEADINGS

    if len(set(controller)) < len(controller):
        raise InputError("--controller: names one twice. Give each once.")
    loaded = _load(scenario, settings)
    out = out or Path(f"{_default_out(scenario)}-evaluation")
    options: dict[str, Any] = {"threads": threads, "workers": workers, "scheduler": scheduler}
    options |= {"design": design, "device": device, "force": force, "resume": resume}
    numbers: Any = episodes.rstrip(",").split(",") if "," in episodes else episodes
    with progress_bar("Designing the controllers", "Simulating") as bar:
        found = aosim.evaluate(
            loaded, {x: x for x in controller}, numbers, out, progress=bar, **options
        )
    print_table(HEADINGS, found.table_rows(), numeric=True)
    _print_report(out)


@app.command()
def model(
    scenario: Annotated[str, typer.Argument(help=_SCENARIO_HELP)],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for the result. Default: runs/NAME-model."),
    ] = None,
    settings: Settings = None,
    method: Annotated[
        str, typer.Option(help="closed-form, or monte-carlo for the paper's recipe.")
    ] = "closed-form",
    threads: Threads = None,
    force: Force = False,
) -> None:
    """Predict a scenario with the semi-analytic model."""
    from aosim.cli.terminal import print_cases, progress_bar

    loaded = _load(scenario, settings)
    out = out or Path(f"{_default_out(scenario)}-model")
    with progress_bar("Preparing", "Modelling", "speckles") as progress:
        result = aosim.predict(
            loaded, out, method=method, force=force, threads=threads, progress=progress
        )
    print_cases(result)
    _print_report(out)


@app.command()
def movie(
    scenario: Annotated[str, typer.Argument(help=_SCENARIO_HELP)],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The GIF to write.")] = Path("loop.gif"),
    settings: Settings = None,
    frames: Annotated[int, typer.Option(metavar="N", help="How many pictures it has.")] = 50,
    stride: Annotated[int, typer.Option(metavar="N", help="The loop's frames per picture.")] = 4,
    force: Annotated[bool, typer.Option("--force", help="Replace that file.")] = False,
) -> None:
    """Film the turbulence, the residual, the sensor and the image, once the loop has settled."""
    from aosim.cli.filming import write_movie

    write_movie(_load(scenario, settings), out, frames, stride, force)


@app.command()
def compare(
    folder: Run,
    mode: Annotated[
        str | None, typer.Option(metavar="M,N", help="The mode to draw. Default: 10,14.")
    ] = None,
) -> None:
    """Hold a finished run against the model, and add that to its report."""
    from aosim.cli.terminal import print_table, progress_bar
    from aosim.model.comparing import compare_folder
    from aosim.report.comparison_sections import HEADINGS, table_row

    with progress_bar("Opening", "Modelling", "speckles") as progress:
        comparisons = compare_folder(folder, mode, progress)
    print_table(HEADINGS, map(table_row, comparisons), numeric=True)
    for comparison in comparisons:
        print(printable(f"{comparison.label}:"), *comparison.findings(), sep="\n  ")
    _print_report(folder)


@app.command()
def subtract(
    folder: Run,
    modes: Annotated[int, typer.Option(metavar="N", help="Legendre modes in each window.")] = 5,
    window: Annotated[str, typer.Option(metavar="SECONDS", help="Length of a window.")] = "1",
    device: Device = "auto",
) -> None:
    """Subtract the speckles that a run's recorded measurements predict."""
    from aosim.campaign.subtracting import subtract_folder
    from aosim.cli.terminal import print_table, progress_bar
    from aosim.results.subtraction import HEADINGS

    with progress_bar("Opening", "Rebuilding") as progress:
        outcomes = subtract_folder(folder, modes, window, device, progress)
    print_table(HEADINGS, (outcome.table_row() for outcome in outcomes), numeric=True)
    _print_report(folder)


@app.command()
def show(
    scenario: Annotated[str | None, typer.Argument(help=_SCENARIO_HELP)] = None,
    settings: Settings = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Check a scenario and print it resolved, with its costs. Alone, list the bundled ones."""
    from aosim.cli import showing

    if scenario is not None:
        loaded = _load(scenario, settings)
        text = json.dumps(showing.as_json(loaded), indent=2) if as_json else showing.as_text(loaded)
        print(printable(text))
    elif settings:
        raise InputError("--set needs a scenario to apply to, like: aosim show small --set ...")
    elif as_json:
        print(json.dumps(showing.bundled(), indent=2))
    else:
        from aosim.cli.terminal import print_table

        print_table(("Scenario", "What it is"), showing.bundled().items(), numeric=False)


@app.command()
def lifetime(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="FITS, .npy, .npz or Zarr cubes, frames, or a folder."
        ),
    ],
    out: Out = None,
    rate: Annotated[str | None, typer.Option(metavar="HZ", help="Frames per second.")] = None,
    times: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Each frame's time. Repeat it for a log for each cube."),
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Of those times: s, ms, us, ns, min, h or d.")
    ] = None,
    time_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its heading, or its number from 1.")
    ] = None,
    part: Annotated[
        str | None, typer.Option("--hdu", "--array", metavar="NAME", help="The one to read.")
    ] = None,
    remove_noise: Annotated[
        bool, typer.Option("--remove-noise", help="Take white noise out of the variance.")
    ] = False,
    keep_outliers: Annotated[
        bool, typer.Option("--keep-outliers", help="Reject no blank frames or cosmic rays.")
    ] = False,
    force: Force = False,
) -> None:
    """Measure each pixel's lifetime in your own images."""
    from aosim.campaign.measuring import Options, measure_files
    from aosim.cli.terminal import progress_bar

    out = out or _default_out(files[0])
    options = Options(rate, times, time_column, part, remove_noise, time_unit, keep_outliers)
    with progress_bar("Opening", "Analysing") as progress:
        estimate = measure_files(files, options, out, force, progress)
    print(f"Median lifetime: {1e3 * estimate.median_lifetime:.4g} ms")
    _print_report(out)


@app.command("import")
def import_(
    file: Annotated[Path, typer.Argument(help="A TIPTOP .ini or .yml, or a SPECULA .yml.")],
    overrides: Annotated[
        list[Path] | None, typer.Argument(help="SPECULA's override files, applied in turn.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The scenario. Default: NAME.toml.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace that file.")] = False,
) -> None:
    """Convert another simulator's parameter file to a scenario."""
    from aosim.cli.importing import import_file

    import_file(file, out or Path(f"{_default_out(file).name}.toml"), force, overrides or ())


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(printable(f"Warning: {message}"), file=sys.stderr)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The stream is looked up now, because a progress bar replaces it.
        print(printable(record.getMessage()), file=sys.stderr)


def _is_out_of_memory(error: Exception) -> bool:
    """Under a limit, starting a thread or loading a library fails in its own way."""
    signs = "can't start new thread", "failed to map segment", "Cannot allocate memory", "bad_alloc"
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def main() -> None:
    """Run the command that the arguments name.

    Exit with 2 for an error in the input, and with 1 for a run that failed.
    """
    warnings.showwarning = _show_warning
    logging.getLogger("aosim").addHandler(_Notices())
    logging.getLogger("aosim").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # to clean up first
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' text, on any terminal
    try:
        app(prog_name="aosim")
    except (InputError, SimulationError) as error:
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if not _is_out_of_memory(error):
            raise
        sys.exit(
            f"Error: ran out of memory. {machine.more_memory()}, or use fewer --threads or "
            "--workers. A run or a data set can then go on with --resume."
        )

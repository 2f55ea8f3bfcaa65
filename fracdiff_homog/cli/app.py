"""The commands and their options."""

import atexit
import contextlib
import gc
import io
import re
import shlex
import time
import tomllib
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from .._version import __version__
from ..exceptions import InputError
from ..plumbing import atomic, checks, launch
from .terminal import Terminal

app = typer.Typer(
    name="fracdiff-homog",
    help="""Forecasts and fits of time-fractional diffusion: c ∂^α u = div(κ(x/ε) ∇u) + f.

    Start with `fracdiff-homog init`, then `fracdiff-homog run case.toml`. For the effective tensor
    of a scan, try `fracdiff-homog cell scan.tif`, and for measured data
    `fracdiff-homog init --example fit`. Every command also runs under mpirun.

    The exit status is 0, 2 for bad input, and 1 for a failed computation.""",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

CaseArgument = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a key, as in time.steps=200; KEY= removes it."
    ),
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue from where DIR was left.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


def _output_option(default: str) -> typer.models.OptionInfo:
    return typer.Option("--output", "-o", metavar="DIR", help=f"The folder for results; {default}.")


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"fracdiff-homog {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    case: CaseArgument,
    output: Annotated[Path | None, _output_option("by default CASE-results")] = None,
    settings: Settings = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Solve a case, and write its fields, figures and report."""
    with Terminal(json, resumes=True) as terminal:
        from . import commands

        path = output or Path(f"{case.stem}-results")
        commands.run(terminal, case, settings or [], commands.Target(path, resume, overwrite))


@app.command()
def fit(
    case: CaseArgument,
    output: Annotated[
        Path | None, _output_option("by default CASE-fit-results, or none with --json")
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Find parameters, such as α and κ, from measured data, and forecast."""
    with Terminal(json) as terminal:
        from . import commands

        path = output or (None if json else Path(f"{case.stem}-fit-results"))
        commands.fit(terminal, case, settings or [], commands.Target(path, False, overwrite))


@app.command()
def cell(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE",
            help="A case file, an image, a folder or 'pattern*' of slices, or a mesh.",
        ),
    ],
    phase: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABEL=KAPPA",
            help="κ of a label, range or name: 0=1, 90:255=0, '7=[[2,0],[0,1]]'. Repeat it.",
        ),
    ] = None,
    sides: Annotated[
        str | None,
        typer.Option(
            metavar="auto|periodic|mirror",
            help="By default an image is mirrored, unless its opposite faces match.",
        ),
    ] = None,
    scheme: Annotated[
        str,
        typer.Option(
            metavar="q1|fv|both",
            help="Finite elements (upper bound), finite volumes (lower), or both, as for images.",
            show_default=False,
        ),
    ] = "auto",
    direction: Annotated[
        list[int] | None, typer.Option(metavar="1|2|3", help="Solve only this direction.")
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(metavar="zyx", help="The direction of each stored axis of an image."),
    ] = None,
    field: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The array of labels, if the file has several."),
    ] = None,
    raw: Annotated[
        str | None,
        typer.Option(
            metavar="500x500x400:uint8", help="The shape and type of a raw file; x1 runs fastest."
        ),
    ] = None,
    crop: Annotated[
        str | None,
        typer.Option(metavar="0:200,0:200,50:250", help="Read only these voxels along x1, x2, x3."),
    ] = None,
    voxel_size: Annotated[
        str | None,
        typer.Option(
            metavar="4e-7[,4e-7,1e-6]", help="The voxel's length, or its lengths along x1, x2, x3."
        ),
    ] = None,
    outside: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="The air round a core: neither porosity nor area."),
    ] = None,
    subvolumes: Annotated[
        bool, typer.Option("--subvolumes", help="Also κ* and its scatter in smaller blocks.")
    ] = False,
    permeability: Annotated[
        bool,
        typer.Option("--permeability", help="Also the permeability, from the flow in the pores."),
    ] = False,
    peclet: Annotated[
        str | None,
        typer.Option(metavar="1,10,100", help="Also the dispersion at these Péclet numbers."),
    ] = None,
    active: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL", help="Also the electrode tortuosity, for this active phase."),
    ] = None,
    memory: Annotated[
        bool, typer.Option("--memory", help="Also the rates and capacities of slow parts.")
    ] = False,
    output: Annotated[Path | None, _output_option("without it nothing is written")] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Compute the effective tensor κ*, the tortuosity and the permeability."""
    with Terminal(json) as terminal:
        from . import commands

        keys = {"sides": sides, "axes": axes, "field": field, "raw": raw, "crop": crop}
        others = {"outside": outside, "voxel_size": voxel_size and _lengths(voxel_size)}
        case = commands.cell_case(source, phase or [], keys | others, settings or [])
        commands.cell(
            terminal,
            case,
            scheme,
            direction or None,
            memory,
            subvolumes,
            commands.pore_options(permeability, peclet, active),
            commands.Target(output, False, overwrite),
        )


def _lengths(text: str) -> list[str]:
    """Lengths with commas, spaces or x between them."""
    lengths = re.split(r"\s*[,;x×]\s*|\s+", text.strip("[] "))
    if "0" in lengths:
        raise InputError(f"--voxel-size {text} has a length of 0. Write 0.4, not 0,4.")
    return lengths


@app.command()
def study(
    case: CaseArgument,
    eps: Annotated[
        list[str] | None,
        typer.Option(
            metavar="1/8",
            help="A period; repeat it. By default the case's, its half and its quarter.",
        ),
    ] = None,
    alpha: Annotated[
        list[str] | None,
        typer.Option(metavar="0.5", help="An order; repeat it to sweep over α too."),
    ] = None,
    cells_per_period: Annotated[int, typer.Option(metavar="N", help="For all meshes alike.")] = 16,
    output: Annotated[
        Path | None, _output_option("by default CASE-study-results, or none with --json")
    ] = None,
    settings: Settings = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Measure how the homogenization error falls with ε."""
    with Terminal(json, resumes=True) as terminal:
        from . import commands

        path = output or (None if json else Path(f"{case.stem}-study-results"))
        target = commands.Target(path, resume, overwrite)
        commands.study(
            terminal, case, settings or [], eps or [], alpha or [], cells_per_period, target
        )


@app.command()
def paper(
    table: Annotated[
        list[int] | None, typer.Option(metavar="1..9", help="Only this table; may be repeated.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A small version, on 128².")] = False,
    output: Annotated[
        Path | None, _output_option("by default paper-tables-results, or none with --json")
    ] = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Reproduce the tables and figures of Hu and Li's paper."""
    with Terminal(json, resumes=True) as terminal:
        from . import commands

        path = output or (None if json else Path("paper-tables-results"))
        commands.paper(terminal, table or [], quick, commands.Target(path, resume, overwrite))


@app.command()
def init(
    name: Annotated[Path, typer.Argument(metavar="[NAME]", help="The file to write.")] = Path(
        "case.toml"
    ),
    example: Annotated[
        str | None,
        typer.Option(
            metavar="basic|tablet|diffusion_cell|fit|sampled|migration|impedance|column|paper|porous|cube",
            help="By default the one called NAME, or basic.",
        ),
    ] = None,
) -> None:
    """Write a commented example case."""
    with Terminal(json=False, solves=False) as terminal:
        folder = resources.files("fracdiff_homog").joinpath("examples")
        examples = {
            file.name.removesuffix(".toml"): file
            for file in folder.iterdir()
            if file.name.endswith(".toml")
        }
        example = example or (name.stem if name.stem in examples else "basic")
        text = examples[checks.choice("--example", example, sorted(examples))].read_text("utf-8")
        path = name if name.suffix == ".toml" else Path(f"{name}.toml")
        if launch.launched()[0] == 0:
            if path.exists():
                raise InputError(f"{path} exists. Give another name, or delete it.")
            atomic.write_text(path, text.replace("THIS_FILE", path.name.replace("\n", " ")))
            command = "run"
            if data := tomllib.loads(text).get("fit", {}).get("data"):
                command = "fit"
                if not path.with_name(data).exists():
                    atomic.write_text(
                        path.with_name(data), folder.joinpath(data).read_text("utf-8")
                    )
            call = f"fracdiff-homog {command} {shlex.quote(str(path))}"
            terminal.say(f"Wrote {path}{f', for {data}' if data else ''}. Run it with: {call}")


@app.command()
def info(json: Json = False) -> None:
    """Show versions and back ends, and check them on a small solve."""
    with Terminal(json) as terminal:
        from . import commands

        commands.info(terminal)


def main() -> None:
    # Skip the garbage collection at exit, which takes a third of a second after a solve.
    atexit.register(gc.freeze)
    # Collect less often, since imports and figures make many objects but little garbage.
    gc.set_threshold(20_000)
    if launch.launched()[0] == 0:
        app(prog_name="fracdiff-homog")
    # Only other ranks get here, since `app` exits. They print no help or usage errors. On an error
    # they wait, because mpirun would kill rank 0 before it has printed the message.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            app(prog_name="fracdiff-homog")
        except SystemExit as stop:
            time.sleep(1.0 if stop.code else 0.0)
            raise

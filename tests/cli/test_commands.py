import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

import fracdiff_homog as fh

from support import COMMAND, environment, launch, write_case

WITHOUT = (
    "import sys; sys.modules.update(dict.fromkeys({})); from fracdiff_homog.cli import main; main()"
)


def test_help_needs_no_dolfinx_and_names_every_command():
    script = WITHOUT.format(["dolfinx", "mpi4py", "petsc4py", "scipy"])
    text = launch(1, [sys.executable, "-c", script, "--help"]).stdout
    assert all(f"\n  {name} " in text for name in ("run", "cell", "study", "paper", "init", "info"))


def test_without_dolfinx_the_error_says_how_to_get_it():
    done = launch(1, [sys.executable, "-c", WITHOUT.format(["dolfinx"]), "info"], check=False)
    assert done.returncode == 1 and "[fenicsx]" in done.stderr and "Traceback" not in done.stderr


def test_info_passes_its_self_check(cli):
    found = cli("info", "--json").json
    assert found["versions"]["fracdiff_homog"] == fh.__version__
    assert max(found["self_check"].values()) < 1e-5


@pytest.mark.parametrize("name", ["mine.toml", "porous"])
def test_init_writes_a_case_that_runs_and_never_replaces_one(name, cli):
    assert cli("init", name).status == 0
    (case,) = Path().iterdir()
    cli("init", name).refuses("exists")
    result = cli("run", case, "--set", "output.figures=false")
    assert result.status == 0 and not result.err
    assert "Effective tensor" in result.out and f"{case.stem}-results" in result.out


@pytest.mark.long
def test_json_is_all_that_reaches_standard_output():
    done = launch(
        1, [*COMMAND, "run", write_case(), "--json", "--set", 'petsc_options.ksp_view="ascii"']
    )
    assert json.loads(done.stdout)["format"] == 1 and "KSP Object" in done.stderr


def test_a_blocked_direction_is_null_in_json_and_infinite_in_the_table(cli):
    write_case('[medium]\nshape = "laminate"\nphases = { solid = 0, pore = 1 }\n')
    assert cli("cell", "case.toml", "--json").json["tortuosity"] == [None, 1]
    assert "∞" in cli("cell", "case.toml").out
    assert cli("cell", "case.toml", "--direction", 2, "--json").json["kappa_eff"] == [
        [None, None],
        [None, pytest.approx(0.5, rel=1e-14)],
    ]
    cli("cell", "case.toml", "--direction", 3).refuses("direction")


def test_a_missing_file_gets_a_suggestion(cli):
    write_case()
    cli("run", "cas.toml").refuses("no file cas.toml", "Did you mean 'case.toml'")


@pytest.mark.long
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", write_case(), "--set=time.steps=3000", "--set=time.method=full"]
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.DEVNULL, env=environment(TERM="xterm")
    ) as job:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # The end of a terminal's output.
            while True:
                shown += os.read(ours, 4096)
    assert job.returncode == 0 and b"fine problem" in shown and b"%" in shown


@pytest.mark.long
@pytest.mark.parametrize("command", ["run", "fit"])
def test_the_summary_and_the_report_keep_a_warning_about_the_case(command, cli):
    cli("init", "bead.toml", "--example", "fit")
    case = Path("bead.toml")
    case.write_text(case.read_text("utf-8").replace("order = 1", "decay = 1\norder = 1"), "utf-8")
    stored = cli(command, case, "--set=output.figures=false", "-o", "out", "--json").json[
        "warnings"
    ]
    assert any("decay stands under [parameters]" in message for message in stored)
    assert "decay stands under [parameters]" in Path("out/report.html").read_text("utf-8")

import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fracdiff_homog as fh
from fracdiff_homog.case import schema

from support import ROOT, launch

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "demos/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
SCRIPTS, CASES = sorted(ROOT.glob("demos/*.py")), sorted(ROOT.glob("demos/*.toml"))
SLOW = {
    "allen_cahn.py",
    "anisotropic.py",
    "apparent_order.py",
    "first_order.py",
    "fit.py",
    "image_to_release.py",
    "manufactured.py",
    "pulsing.py",
    "cube.toml",
    "api.md",
    "models.md",
    "nonlinear.md",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def name_of(path):
    return path.name


def marked(paths):
    return [pytest.param(p, marks=pytest.mark.slow) if p.name in SLOW else p for p in paths]


# What each script must have found, from its own variables.
FACTS = {
    "first_order.py": lambda v: (
        v["with_corrector"].h1_semi == pytest.approx([1.44e-7, 3.06e-8, 1.62e-8], rel=0.03)
    ),
    "anisotropic.py": lambda v: (
        v["cell"].reuss[0, 0] < v["cell"].tensor[0, 0] < v["cell"].voigt[0, 0]
    ),
    "image_to_release.py": lambda v: (
        (np.diff(v["released"]) > 0).all() and 0.5 < v["released"][-1] < 1
    ),
    "fit.py": lambda v: all(
        abs(v["result"].values[name] - truth) < 3 * v["result"].parameters[name].stderr < truth
        for name, truth in {"order": 0.7, "D": 2e-12, "burst": 5}.items()
    ),
    "apparent_order.py": lambda v: (
        v["orders"]["memory"] < 0.8 and v["orders"]["classical"] == pytest.approx(1, abs=0.03)
    ),
    "gmsh_domain.py": lambda v: (
        v["cell"].capacity == pytest.approx(1 + 2 * np.pi * 0.35**2, rel=0.01)
    ),
    # From radial finite volumes and extrapolated L1 steps. The quick mesh is coarse.
    "allen_cahn.py": lambda v: v["areas"][1:4] == pytest.approx([0.1776, 0.1507, 0.1154], rel=0.01),
    "manufactured.py": lambda v: (
        v["orders"][-1] == pytest.approx(1.5, abs=0.1)
        and all(error < accuracy for accuracy, (_, error) in v["chosen"].items())
    ),
    "pulsing.py": lambda v: v["masses"][4] == pytest.approx((0.5284, 0.5354), rel=1e-3),
    "own_space.py": lambda v: v["solution"].l2 == pytest.approx([0.5], rel=1e-3),
}


@pytest.mark.long
@pytest.mark.parametrize("script", marked(SCRIPTS), ids=name_of)
def test_a_demo_script_finds_what_it_should(script, monkeypatch):
    if "gmsh" in script.name:
        pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    monkeypatch.setattr(sys, "argv", [script.name, "--quick"])
    assert FACTS[script.name](runpy.run_path(str(script)))


@pytest.mark.long
@pytest.mark.exhaustive(but=["first_order.py", "gmsh_domain.py", "own_space.py"])
@pytest.mark.parametrize("script", SCRIPTS, ids=name_of)
def test_a_demo_script_runs_on_two_ranks(script):
    if "gmsh" in script.name:
        pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    assert launch(2, [sys.executable, script, "--quick"]).stdout


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Through the uncertainty of κ")
def test_the_notebook_runs_and_its_fit_finds_what_made_the_data():
    cells = json.loads((ROOT / "demos/notebook.ipynb").read_text("utf-8"))["cells"]
    variables = {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert cell["outputs"] == [] and cell["execution_count"] is None
        exec("".join(cell["source"]), variables)
        assert "<table>" in eval(cell["source"][-1], variables)._repr_html_()
    for name, truth in {"order": 0.8, "D": 1e-11}.items():
        found = variables["result"].parameters[name]
        assert abs(found.value - truth) < 3 * found.stderr < truth / 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("example", "truth"),
    [
        ("sampled", {"D": 3e-12, "P": 4}),
        ("migration", {"D40": 2e-14, "E": 8e4, "P": 30}),
        ("impedance", {"order": 0.8, "D": 2e-13, "R": 12, "slope": 1e-4}),
    ],
)
def test_a_tutorials_fit_finds_what_made_its_data(cli, example, truth):
    cli("init", example)
    found = cli("fit", f"{example}.toml", "--json").json
    assert not found["warnings"]
    for name, value in truth.items():
        fitted = found["parameters"][name]
        assert abs(fitted["value"] - value) < 3 * fitted["stderr"] < 0.15 * value


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_a_demo_case_that_init_writes_too_is_the_same(case):
    example = ROOT / "fracdiff_homog/examples" / case.name
    assert not example.exists() or example.read_text("utf-8") == case.read_text("utf-8")


@pytest.mark.long
@pytest.mark.parametrize(
    "case", marked(c for c in CASES if "eps =" in c.read_text("utf-8")), ids=name_of
)
def test_a_demo_case_of_a_periodic_medium_runs(case, cli):
    small = (
        "medium.eps=0.5",
        "medium.cells=8",
        "fine.cells=16",
        "homogenized.cells=8",
        "homogenized.degree=2",
    )
    drawn = f"output.figures={case.stem == 'cube'}".lower()
    errors = cli("run", case, "--json", *(f"--set={s}" for s in (*small, drawn))).json["errors"]
    assert errors["first_order"]["h1_semi"][-1] < errors["homogenized"]["h1_semi"][-1]


@pytest.mark.long
@pytest.mark.parametrize(
    "page", marked(p for p in PAGES if blocks(p, "python") + blocks(p, "toml")), ids=name_of
)
def test_the_examples_of_a_page_run(page, cli):
    cli("init")
    variables = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), variables)
    for text in blocks(page, "toml"):
        Path("example.toml").write_text(text, encoding="utf-8")
        found = fh.run_case("example.toml").summary["homogenized"]
        assert found["l2"][-1] > 0 if "l2" in found else found["curves"]["Z_im"][-1] < 0
    assert variables or blocks(page, "toml")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_of_a_page_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_of_a_page_name_headings_that_exist(page):
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
        text = (page.parent / link if link else page).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)", text, re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def build_site(config):
    pytest.importorskip("mkdocs")
    site = Path("site").resolve()
    command = [sys.executable, "-m", "mkdocs", "build", "-f", config, "-d", site]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)


@pytest.mark.long
def test_the_site_has_every_public_name_and_the_source_that_pages_link_to():
    built = build_site(ROOT / "mkdocs.yml")
    assert built.returncode == 0, built.stderr
    reference = Path("site/docs/reference.html").read_text("utf-8")
    listed = set(re.findall(r'id="fracdiff_homog\.([\w.]+)"', reference))
    assert {path.split(".")[-1] for path in listed} >= set(fh.__all__) - {"__version__"}
    assert "Solution.evaluate" in listed and "Solution.nodal" not in listed
    assert 'href="../demos/own_space.py.html"' in Path("site/docs/api.html").read_text("utf-8")
    assert "solve_subdiffusion" in Path("site/demos/own_space.py.html").read_text("utf-8")


@pytest.mark.long
@pytest.mark.parametrize(
    ("link", "is_sound"),
    [
        ("../README.md#how-sure-is-κ", True),
        ("../demo.py", True),
        ("../README.md#no-such-heading", False),
        ("#no-such-heading", False),
        ("no-such-page.md", False),
        ("../no-such-demo.py", False),
    ],
)
def test_the_site_builds_only_if_its_links_are_sound(link, is_sound):
    for folder in ("docs", "scripts"):
        Path(folder).mkdir()
    shutil.copy(ROOT / "scripts/site_hooks.py", "scripts")
    Path("demo.py").write_text("import fracdiff_homog\n")
    Path("README.md").write_text("# How sure is κ\\*?\n", encoding="utf-8")
    Path("docs/page.md").write_text(f"[a link]({link})\n", encoding="utf-8")
    Path("mkdocs.yml").write_text(
        f"INHERIT: {ROOT / 'mkdocs.yml'}\nnav: [README.md, docs/page.md]\nwatch: []\n"
    )
    built = build_site("mkdocs.yml")
    assert (built.returncode == 0) == is_sound, built.stderr
    assert is_sound or link in built.stderr


def test_every_public_name_and_case_key_is_documented():
    api, keys = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "case-file.md"))
    for name in set(fh.__all__) - {"__version__"}:
        assert getattr(fh, name).__doc__ and name in api, name
    for section in (schema.CaseFile, *schema.Section.__subclasses__()):
        assert [
            key for key in section.model_fields if not re.search(rf"[`\[]{key}[`\]]", keys)
        ] == []

"""Which part may know of which. CONTRIBUTING.md has the map."""

import ast
import re
from collections import Counter

import pytest

import fracdiff_homog as fh
from fracdiff_homog.discrete.term import Term

from support import ROOT

SOURCE = ROOT / "fracdiff_homog"
# Each part may import only from those before it.
LAYERS = [
    "plumbing",
    "fitting",
    "meshes",
    "readers",
    "media",
    "problem",
    "fractional",
    "fields",
    "discrete",
    "terms",
    "engines",
    "forms",
    "cell",
    "equations",
    "error_control",
    "model_error",
    "solving",
    "twoscale",
    "output",
    "workflow",
    "case",
    "calibration",
    "variations",
    "cli",
]


def nodes_of(layer):
    """Each node of its code, with its file."""
    for path in (SOURCE / layer).rglob("*.py"):
        name = path.relative_to(SOURCE)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            yield name, node


def imported_by(layer):
    """The other parts that it imports."""
    found = set()
    for path, node in nodes_of(layer):
        if isinstance(node, ast.ImportFrom) and node.level == len(path.parts):
            found |= {node.module.split(".")[0]} if node.module else {n.name for n in node.names}
    return found


def words_of(layer):
    """The words in its names, in lower case: `robin` and `term` for RobinTerm."""
    names = [
        getattr(node, field, None)
        for _, node in nodes_of(layer)
        for field in ("id", "attr", "name", "arg")
    ]
    text = " ".join(name for name in names if isinstance(name, str))
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", text)}


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in SOURCE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert not imported_by(layer) & set(LAYERS[LAYERS.index(layer) :])


@pytest.mark.parametrize("layer", ["terms", "equations", "discrete", "engines", "fractional"])
def test_no_equation_or_engine_imports_error_control(layer):
    assert "plumbing" in imported_by(layer)
    assert not imported_by(layer) & {"error_control", "model_error", "solving"}


@pytest.mark.parametrize("layer", ["error_control", "engines", "discrete"])
def test_the_general_parts_import_no_term_and_no_equation(layer):
    assert not imported_by(layer) & {"terms", "equations", "cell"}


def test_error_control_names_no_term():
    def descendants(kind):
        return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]

    assert fh.solve  # Which loads all the terms.
    terms = [
        kind for kind in descendants(Term) if kind.__module__.startswith("fracdiff_homog.terms")
    ]
    concrete = [kind for kind in terms if not kind.__abstractmethods__]
    conditions = [fh.Dirichlet, fh.Flux, fh.Transfer, fh.Reservoir]
    names = {re.match("[A-Z][a-z]+", kind.__name__)[0].lower() for kind in concrete + conditions}
    assert {"reaction", "robin", "source"} <= names
    assert not words_of("error_control") & names


def test_the_reaction_appears_only_where_it_is_defined_stated_or_reported():
    files = {
        path.relative_to(SOURCE).as_posix()
        for path in SOURCE.rglob("*.py")
        if re.search("react(ion|ed)", path.read_text("utf-8"), re.IGNORECASE)
    }
    stated_or_reported = ("case/", "problem/", "equations/of_problem.py", "fields/", "output/")
    assert {name for name in files if not name.startswith(stated_or_reported)} == {
        "terms/reaction.py"
    }


def test_the_engines_leave_decay_to_the_kernel():
    paths = [path for layer in ("engines", "fractional") for path in (SOURCE / layer).rglob("*.py")]
    names = {path.name for path in paths if "decay" in path.read_text("utf-8").lower()}
    assert names == {"kernel.py", "l1.py", "laplace.py"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for layer in LAYERS
        for _, node in nodes_of(layer)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_no_part_uses_the_underscore_names_of_another(layer):
    own, used = {"_cpp_object", "_exit"}, {}  # DOLFINx and os have no other names for these.
    for path, node in nodes_of(layer):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "self":
            own.add(node.attr)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            used[node.attr] = str(path)
    assert {name: path for name, path in used.items() if name not in own} == {}

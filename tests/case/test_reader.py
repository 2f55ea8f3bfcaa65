import tomllib
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import fracdiff_homog as fh
from fracdiff_homog.case import schema
from fracdiff_homog.case.build import Case
from fracdiff_homog.plumbing.parallel import WORLD
from fracdiff_homog.workflow.journal import Journal
from fracdiff_homog.workflow.pipeline import Pipeline

from support import CASE, write_case

TEXT = "# Échantillon n° 1\n" + CASE
SAVED = {
    "a byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": TEXT.replace("\n", "\r").encode("mac-roman"),
    "numbers in quotes": TEXT.replace("0.6", '"0.6"').replace("= 20", '= "20"').encode(),
    "1 for 1.0 and back": TEXT.replace("1.0", "1").replace("= 16", "= 16.0").encode(),
    "a fraction": TEXT.replace("eps = 0.5", 'eps = "1/2"').encode(),
    "pasted": TEXT.replace("pi", "π").replace("1-x2", "1−x₂^1").encode(),
    "curly quotes": TEXT.replace('= "', "=\u00a0“").replace('"', "”").encode(),
}


def norms(path):
    summary = fh.run_case(path).summary
    return summary["kappa_eff"], summary["fine"]["l2"], summary["homogenized"]["l2"]


@pytest.mark.long
@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(way):
    Path("saved.toml").write_bytes(SAVED[way])
    assert norms("saved.toml") == norms(write_case())


@pytest.mark.parametrize("written", [r"données brutes\roche 1.npy", r"données brutes\\roche 1.npy"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_paths_are_relative_to_the_case_and_may_come_from_windows(written, encoding, cli):
    Path("my study/données brutes").mkdir(parents=True)
    np.save("my study/données brutes/roche 1.npy", [[0, 0], [1, 1]])
    text = f'[medium]\nimage = "{written}"\nphases = {{ 0 = "1", 1 = {{ kappa = 3 }} }}\n'
    Path("my study/é.toml").write_text(text, encoding=encoding)
    result = cli("cell", "my study/é.toml", "--json")
    assert np.diag(result.json["kappa_eff"]) == pytest.approx([1.5, 2])
    assert ("Windows-1252" in result.err) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("alpha = 0.6", "alpha = 1.5", ["alpha", "(0, 1]"]),
        ("alpha = 0.6", "alpha = 0", ["alpha", "(0, 1]"]),
        ("alpha = 0.6", "alpha = nan", ["alpha", "finite"]),
        ("alpha = 0.6", "alpha = true", ["alpha", "number"]),
        ("alpha = 0.6", "", ["no alpha"]),
        ("alpha = 0.6", "alpha = 0,6", ["decimal comma"]),
        ("alpha = 0.6", 'alpha = "0,6"', ["decimal comma"]),
        ("[0.1, 0.5, 1.0]", "[0,1, 0,5]", ["decimal comma"]),
        ("alpha = 0.6", "alhpa = 0.6", ["'alhpa'", "Did you mean 'alpha'"]),
        ("steps = 20", "step = 20", ["[time]", "Did you mean 'steps'"]),
        ("[medium]", "[meduim]", ["Did you mean 'medium'"]),
        ("steps = 20", "source = 1", ["'source'", "above the first section"]),
        ("steps = 20", "steps = 2.5", ["steps", "whole number"]),
        ("eps = 0.5", "eps = 1/2", ["quotes"]),
        ("eps = 0.5", "", ["eps is missing"]),
        ("eps = 0.5", 'eps = 0.5\nimage = "case.toml"', ["exactly one"]),
        ("eps = 0.5", "eps = 0.5\nphases = { 0 = 1 }", ["phases goes with"]),
        ("[0.1, 0.5, 1.0]", "[0.1, 1.5]", ["save time 1.5"]),
        ('"2 + sin', '"-2 + sin', ["kappa is negative"]),
        ('"2 + sin', '"2 + s*sin', ["unknown name 's'", "y1"]),
        ('"2 + sin', '[[1, "y1"], [0, 1]] # ', ["not symmetric"]),
        ('"2 + sin', "[1, 2] # ", ["wrong shape"]),
        ('"sin(pi', '"t*sin(pi', ["initial", "unknown name 't'", "cannot vary in time"]),
        ('"sin(pi', '"sqrt(x1-0.5)*sin(pi', ["initial is not finite"]),
        ("cells = 16", "cells = 1000000", ["estimated", "GB"]),
        ("cells = 8", "cells = 1000000", ["cell problem", "GB"]),
        ("cells = 16", "cells = [4, 4, 4]", ["cells needs one number, or 2"]),
        ("cells = 16", "degree = 3", ["degree"]),
        ("[fine]", "[boundary]\nleft = { value = 1 }\n[fine]", ["'left'", "x1_min"]),
        ("[fine]", "[boundary]\nx1_min = { valeu = 1 }\n[fine]", ["Did you mean 'value'"]),
        ("[fine]", "[boundary]\nx1_min = 1\n[fine]", ["{ value = 1 }"]),
        ("[fine]", "[theorem]\nstart = 0\n[fine]", ["start must be positive"]),
        ("alpha", "format = 2\nalpha", ["format = 2", "Upgrade"]),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing_behind(old, new, words, cli):
    cli("run", write_case(CASE.replace(old, new))).refuses(*words)
    assert [path.name for path in Path().iterdir()] == ["case.toml"]


@pytest.mark.long
def test_settings_override_add_and_remove_keys(cli):
    changes = ("time.steps=", "time.save=[1]", "boundary.rest.flux=0", "initial=2", "fine=")
    summary = cli("run", write_case(), "--json", *(f"--set={change}" for change in changes)).json
    assert summary["homogenized"]["mass"] == pytest.approx([2]) and "fine" not in summary
    assert summary["homogenized"]["steps"] is None
    cli("run", "case.toml", "--set", "time.steps").refuses("KEY=VALUE")


def check(content):
    """All that happens to a case before the solve. It must give a plan or our own error."""
    Path("fuzz.toml").write_bytes(content)
    with (
        suppress(fh.InputError),
        warnings.catch_warnings(action="ignore", category=fh.FracdiffWarning),
    ):
        case = Case.read(Path("fuzz.toml"))
        plan = case.plan(WORLD)
        Pipeline(plan, WORLD, Journal(WORLD))
        assert case.destination(Path("out"), False, False).case_text and 0 < plan.problem.alpha <= 1


SECTIONS = ("Medium", "Domain", "Time", "Fine", "Homogenized", "Modified", "Theorem", "Output")
KEYS = [(key,) for key in schema.CaseFile.model_fields] + [("boundary", "x1_min", "flux")]
KEYS += [(s.lower(), key) for s in SECTIONS for key in getattr(schema, f"{s}Section").model_fields]
values = st.recursive(
    st.sampled_from(
        [0, 1, 2, -1, 0.5, 10**400, 1e300, 1e-300, True, "y1", "t", "all", "optimal", "disc", "\0"]
    )
    | st.floats()
    | st.text(max_size=5)
    | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["0", "kappa"]), inner)
    ),
    max_leaves=5,
)


@pytest.mark.long
@settings(max_examples=800)
@given(st.dictionaries(st.sampled_from(KEYS), values, min_size=1, max_size=2))
def test_any_value_under_any_key_gives_a_plan_or_our_error(changes):
    document = tomllib.loads(CASE)
    for (*sections, key), value in sorted(changes.items(), key=lambda item: -len(item[0])):
        table = document
        for section in sections:
            table = table.setdefault(section, {})
        table[key] = value
    check(tomli_w.dumps(document).encode())


@pytest.mark.long
@settings(max_examples=400)
@given(st.integers(0, len(CASE)), st.integers(0, 400), st.binary(max_size=6))
def test_any_damage_to_a_file_gives_a_plan_or_our_error(start, length, insert):
    check(CASE.encode()[:start] + insert + CASE.encode()[start + length :])


def test_a_data_file_given_as_the_case_is_told_where_it_belongs():
    Path("release.csv").write_text("t,released\n1,0.2\n")
    with pytest.raises(fh.InputError, match=r"holds data.*--example fit"):
        fh.fit("release.csv")

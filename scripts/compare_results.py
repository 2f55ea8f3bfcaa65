"""Show how the results of varied problems differ between a commit and the working tree.

    .venv/bin/python scripts/compare_results.py COMMIT

Curves must agree to 1e-9 on given meshes, and to the default accuracy on chosen ones, with the same
kinds of warning; otherwise it exits with 1. Changes of the error bars are only shown.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
Record = dict[str, Any]


def record_all(path: Path) -> None:
    """With whichever package PYTHONPATH leads to."""
    from recorded_cases import ON_CHOSEN_MESHES, ON_GIVEN_MESHES

    records = {}
    for tolerance, cases in ((1e-9, ON_GIVEN_MESHES), (1e-3, ON_CHOSEN_MESHES)):
        for name, case in cases.items():
            with warnings.catch_warnings(record=True, action="always") as caught:
                records[name] = numbers_of(case()) | {"tolerance": tolerance}
            texts = {re.sub(r"-?\d[\d.,e+-]*", "#", str(each.message)) for each in caught}
            records[name]["warnings"] = sorted(texts)
    path.write_text(json.dumps(records))


def numbers_of(result: Any) -> Record:
    if not isinstance(result, dict):
        curves = {name: curve.tolist() for name, curve in result.curves.unchecked.items()}
        bar = result.error.as_dict() if result.error else {}
        result = {"homogenized": {"curves": curves, "l2": result.l2.tolist(), "error": bar}}
    if "homogenized" not in result:  # A fit.
        return {"curves": {k: [v["value"]] for k, v in result["parameters"].items()}, "bars": {}}
    solved, bar = result["homogenized"], result["homogenized"]["error"]
    bars = {name: part for name, part in bar.get("parts", {}).items() if part is not None}
    return {"curves": solved["curves"] | {"l2": solved["l2"]}, "bars": bars | bar.get("curves", {})}


def largest_change(old: Record, new: Record) -> tuple[float, str]:
    """As a share of each curve's largest value, with the name of that curve."""
    if list(old) != list(new):
        return np.inf, "names"
    changes = [(0.0, "")]
    for name in old:
        before, after = (np.nan_to_num(np.array(each[name], dtype=float)) for each in (old, new))
        changes.append((np.abs(after - before).max() / (np.abs(before).max() or 1.0), name))
    return max(changes)


def compare(old: Record, new: Record) -> bool:
    agree = True
    for name, before in old.items():
        change, curve = largest_change(before["curves"], new[name]["curves"])
        bar_change, bar = largest_change(before["bars"], new[name]["bars"])
        other_warnings = set(before["warnings"]) ^ set(new[name]["warnings"])
        same = change <= before["tolerance"] and not other_warnings
        agree &= same
        print(
            f"{'ok' if same else 'DIFFERS':8}{name:32}curves {change:7.1e} {curve:18}"
            f"bars {bar_change:7.1e} {bar}"
        )
        for text in other_warnings:
            print(f"{'':8}{'lost' if text in before['warnings'] else 'new'} warning: {text}")
    return agree


def recorded(source: Path, path: Path) -> Record:
    variables = os.environ | {"PYTHONPATH": str(source)}
    subprocess.run([sys.executable, __file__, "--record", path], env=variables, check=True)
    return json.loads(path.read_text())


def main(commit: str) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", commit, "fracdiff_homog"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        return compare(recorded(folder, folder / "old.json"), recorded(ROOT, folder / "new.json"))


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] == "--record":
        record_all(Path(sys.argv[2]))
    else:
        sys.exit(not main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)

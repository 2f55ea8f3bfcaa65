"""A unit film that is open on both faces: its closed form, and cases that fit it."""

from pathlib import Path

import numpy as np

import fracdiff_homog as fh

TIMES = np.linspace(0.01, 0.3, 12)
ODD = np.pi * np.arange(1, 2000, 2)


def film_case(top="initial = 1", more=""):
    return f"""alpha = "order"
{top}
[parameters]
order = 1
D = 0.1
lag = 0
top = 1
[medium]
kappa = "D"
[domain]
size = [1]
{more}
[fit]
data = "data.csv"
"""


RELEASE = film_case()
ONLY_D = RELEASE + "vary = { D = [1e-9, 100] }\n"


def released(D, t=TIMES):
    return (1 - np.exp(-D * np.outer(np.maximum(t, 0), ODD**2)) @ (8 / ODD**2)) * (np.array(t) > 0)


def table(times, values, noise=0.0, **others):
    values = values + noise * np.random.default_rng(1).standard_normal(len(values))
    rows = zip(times, values, *others.values())
    return "".join(",".join(map(str, row)) + "\n" for row in [("t", "y", *others), *rows])


def fit(case, data, output=None):
    """The summary."""
    Path("case.toml").write_text(case, "utf-8")
    Path("data.csv").write_text(data, "utf-8")
    return fh.fit("case.toml", output).summary

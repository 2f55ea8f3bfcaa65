"""The baseline for a library of release curves: a SciPy loop that only finds each optimum.

It fits α and κ of a unit sphere from one start. It takes a CSV file, the numbers of the columns
with the group, the time and the fraction, and which closed form to use: the "series" of
Mittag-Leffler functions, or the Laplace "transform" on Talbot's contour, which is far quicker to
evaluate. It prints one JSON line with each group's sum of squares.
"""

import csv
import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from pymittagleffler import mittag_leffler
from scipy.optimize import least_squares

POINTS = 24
THETA = np.pi * np.arange(1, POINTS) / POINTS
COT = 1 / np.tan(THETA)
NODES = 0.4 * POINTS * np.r_[1, THETA * (COT + 1j)]
WEIGHTS = 0.4 * np.exp(NODES) * np.r_[0.5, 1 + 1j * (THETA + (THETA * COT - 1) * COT)] / NODES
ROOTS = np.pi * np.arange(1, 101)


def series(times: np.ndarray, alpha: float, kappa: float) -> np.ndarray:
    decays = mittag_leffler(-np.outer(kappa * times**alpha, ROOTS**2), alpha, 1.0).real
    return (1 - decays @ (6 / ROOTS**2)) * (times > 0)


def transform(times: np.ndarray, alpha: float, kappa: float) -> np.ndarray:
    q = np.sqrt((NODES / np.maximum(times, 1e-30)[:, None]) ** alpha / kappa)
    return (3 * (q / np.tanh(q) - 1) / q**2 @ WEIGHTS).real * (times > 0)


def squares(times: np.ndarray, values: np.ndarray) -> float:
    def residuals(x: np.ndarray) -> np.ndarray:
        return released(times, x[0], np.exp(x[1])) - values

    bounds = [0.05, np.log(1e-8)], [1, np.log(100)]
    return 2 * least_squares(residuals, [0.8, np.log(1e-3)], bounds=bounds).cost


if __name__ == "__main__":
    released = {"series": series, "transform": transform}[sys.argv[5]]
    group, time, value = (int(number) - 1 for number in sys.argv[2:5])
    curves = defaultdict(list)
    for row in list(csv.reader(Path(sys.argv[1]).read_text("utf-8").splitlines()))[1:]:
        curves[row[group]].append((float(row[time]), float(row[value])))
    print(json.dumps({label: squares(*np.transpose(rows)) for label, rows in curves.items()}))

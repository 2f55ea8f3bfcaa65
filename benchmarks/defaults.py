"""Default solves that an even grid gets right too, in a warm process. It also runs on 1.0."""

import json
import time

import numpy as np

import fracdiff_homog as fh


def seconds(dim: int, fine: bool) -> float:
    medium = fh.Medium.from_function(
        lambda y: 2 + np.prod(np.sin(2 * np.pi * y[:dim]), axis=0), dim
    )
    cell, times, found = fh.homogenize(medium), fh.TimeGrid(1.0, save=[0.1, 0.5, 1.0]), []
    problem = fh.Problem(
        domain=fh.Box([1.0] * dim),
        medium=fh.Medium.from_function(lambda y: 10 + np.sin(2 * np.pi * y[0]), dim)
        if fine
        else medium,
        eps=1 / 8,
        alpha=0.7,
        initial=lambda x: np.prod(np.sin(np.pi * x[:dim]), axis=0),
    )
    for _ in range(9):
        start = time.perf_counter()
        _ = (
            fh.solve_fine(problem, times) if fine else fh.solve_homogenized(problem, cell, times)
        ).mass
        found.append(time.perf_counter() - start)
    return float(np.median(found))


names = {False: "homogenized", True: "fine"}
print(json.dumps({f"{d}-D, {names[f]}": seconds(d, f) for f in names for d in (1, 2)}))

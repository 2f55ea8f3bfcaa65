"""One fine-scale solve through the API, timed as plain_dolfinx.py times its own."""

import argparse
import json
import resource
import time

from mpi4py import MPI

import numpy as np

from fracdiff_homog import Box, Medium, Problem, TimeGrid, solve_fine

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=512)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--dim", type=int, default=2)
parser.add_argument("--method", default="auto")
parser.add_argument("--source", action="store_true", help="add one that does not separate")
args = parser.parse_args()
start = time.perf_counter()


def bubble(x: np.ndarray) -> np.ndarray:
    return np.prod(x[: args.dim] * (1 - x[: args.dim]), axis=0)


problem = Problem(
    domain=Box([1.0] * args.dim),
    medium=Medium.from_function(lambda y: 10 + np.sin(2 * np.pi * bubble(y)), args.dim),
    eps=1 / 8,
    alpha=0.9,
    initial=bubble,
    source=(lambda x, t: np.sin(np.pi * x[0] * t + x[1])) if args.source else 0.0,
)
norm = solve_fine(problem, TimeGrid(1.0, args.steps), args.cells, method=args.method).l2[0]
seconds = time.perf_counter() - start
peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"seconds": seconds, "l2_at_T": norm, "bytes": peak}))

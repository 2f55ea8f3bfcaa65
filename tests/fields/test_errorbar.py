import json

import numpy as np

import fracdiff_homog as fh
from fracdiff_homog.fields import at_times
from fracdiff_homog.fields.errorbar import ErrorBar
from fracdiff_homog.meshes.distribute import box_space
from fracdiff_homog.plumbing.parallel import WORLD

BAR = ErrorBar({"mesh": np.array([1.0, 2.0, 3.0]), "time": np.array([0.5, 0.25, 0.0])})


def test_an_error_bar_is_the_sum_of_its_parts_and_survives_json():
    stored = {"mass": [1.5, 2.25, 3], "parts": {"mesh": [1, 2, 3], "time": [0.5, 0.25, 0]}}
    assert ErrorBar.from_dict(json.loads(json.dumps(BAR.as_dict()))).as_dict() == stored
    assert "mesh 3.0e+00" in repr(BAR)


def test_selecting_times_selects_their_errors():
    space = box_space([0], [1], (2,), 1, WORLD)
    u = fh.Solution(space, np.array([1.0, 2.0, 3.0]), np.zeros((3, 3)), error=BAR)
    assert at_times(u, np.array([1.0, 3.0])).error.mass.tolist() == [1.5, 3]

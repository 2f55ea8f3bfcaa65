import numpy as np

from fracdiff_homog.problem.meshers import Resolution


def test_quadratic_elements_count_as_stretched_sooner_than_linear_ones():
    nodes = [np.array([0, 0.2, 1.0])] * 3
    assert Resolution.of_nodes(nodes, 2).stretched and not Resolution.of_nodes(nodes, 1).stretched

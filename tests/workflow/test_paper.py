from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

# From an independent implementation in SciPy, to the seven digits that it printed.
RECOMPUTED = {
    1: {
        "kappa_eff_diagonal": 10.1718019,
        "fine_l2": [0.000157433, 3.33434e-05, 1.765295e-05],
        "l2": [2.099405e-09, 4.496726e-10, 2.383945e-10],
        "h1_semi": [1.436222e-07, 3.06006e-08, 1.621265e-08],
    },
    2: {
        "kappa_eff_diagonal": 11.50562831,
        "fine_l2": [0.0001377466, 2.942244e-05, 1.559103e-05],
        "l2": [1.59024e-08, 3.424511e-09, 1.816462e-09],
        "h1_semi": [1.076324e-06, 2.309348e-07, 1.224404e-07],
    },
    3: {
        "kappa_eff_diagonal": 10.1718019,
        "fine_l2": [0.0001574329, 3.334338e-05, 1.765295e-05],
        "l2": [5.01632e-10, 1.06798e-10, 5.657821e-11],
        "h1_semi": [6.992474e-08, 1.485419e-08, 7.867101e-09],
    },
    4: {
        "kappa_eff_diagonal": 10.1718019,
        "fine_l2": [0.0001574327, 3.334335e-05, 1.765293e-05],
        "l2": [2.519873e-10, 5.0957e-11, 2.68476e-11],
        "h1_semi": [4.090729e-08, 8.67602e-09, 4.594111e-09],
    },
    5: {
        "kappa_eff_diagonal": 10.34152834,
        "fine_l2": [0.0001546194, 3.278743e-05, 1.736081e-05],
        "l2": [1.164304e-08, 2.4778e-09, 1.312562e-09],
        "h1_semi": [8.281937e-07, 1.759304e-07, 9.317471e-08],
    },
    6: {
        "kappa_eff_diagonal": 12.68011857,
        "fine_l2": [0.0001240898, 2.666012e-05, 1.413616e-05],
        "l2": [9.709387e-08, 2.091891e-08, 1.109554e-08],
        "h1_semi": [6.559763e-06, 1.41027e-06, 7.47838e-07],
    },
    7: {
        "kappa_eff_diagonal": 10.1718019,
        "fine_l2": [0.001117321, 0.0002394514, 0.0001269453],
        "l2": [2.018606e-07, 4.452151e-08, 2.367982e-08],
        "h1_semi": [5.167868e-06, 1.150924e-06, 6.128188e-07],
    },
    8: {
        "kappa_eff_diagonal": 10.1718019,
        "fine_l2": [0.001117207, 0.0002394262, 0.0001269319],
        "l2": [5.32832e-08, 1.179431e-08, 6.275781e-09],
        "h1_semi": [2.684163e-06, 5.992758e-07, 3.191859e-07],
    },
    9: {
        "kappa_eff_diagonal": 10.1718019,
        "fine_l2": [0.001117178, 0.0002394198, 0.0001269286],
        "l2": [1.256526e-08, 2.799229e-09, 1.49051e-09],
        "h1_semi": [1.362395e-06, 3.042573e-07, 1.620599e-07],
    },
}


@pytest.mark.slow
def test_all_nine_tables_match_an_independent_recomputation(cli):
    entries = cli("paper", "--json").json
    assert [entry["table"] for entry in entries] == list(RECOMPUTED)
    for entry in entries:
        computed, expected = entry["computed"], RECOMPUTED[entry["table"]]
        for key, values in expected.items():
            assert_allclose(computed[key], values, rtol=1e-4 if key == "l2" else 1e-5)
        assert_allclose(computed["rel_l2"], np.divide(expected["l2"], expected["fine_l2"]), 1e-4)


@pytest.mark.long
def test_the_quick_version_gives_table_1_roughly_and_its_figures(cli):
    result = cli("paper", "--quick", "--table", 1, "-o", "out")
    assert result.status == 0 and not result.err and "2.1235e-09" in result.out
    (entry,) = cli("paper", "--quick", "--table", 1, "-o", "out", "--resume", "--json").json
    assert_allclose(entry["computed"]["h1_semi"], RECOMPUTED[1]["h1_semi"], rtol=0.03)
    assert Path("out/report.html").read_text(encoding="utf-8").count("<img") == 3
    cli("paper", "--table", 10).refuses("table")

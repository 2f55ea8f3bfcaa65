"""Whole fits, against SciPy's fit of the closed form to the same data."""

import csv
import html
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import fracdiff_homog as fh

from closed_forms import inverse
from support import COMMAND, launch, write_case

FILM = """
alpha = "order"
initial = 1
[parameters]
order = 1
D = 1e-15
L = 1e-4
burst = 0
[medium]
kappa = "D"
[domain]
size = ["L"]
[boundary]
x1_min = { flux = 0 }
x1_max = { value = 0 }
[time]
end = 6e6
[output]
figures = false
"""
FIT = """
[fit]
data = "data.csv"
time_scale = 60
curve = "100 * fraction"
vary = { order = [0.2, 1], D = [1e-16, 1e-8] }
"""
MINUTES = np.geomspace(5, 5000, 12)
NOISE = np.random.default_rng(3).normal(size=(2, 12))


def released(seconds, order=0.7, D=1e-12, L=1e-4):
    def transform(z):
        q = L * np.sqrt(z / D)
        return np.tanh(q) / q

    return 100 * inverse(transform, order, np.maximum(seconds, 1e-30))


def left(depths, seconds, order=0.7, D=1e-12, L=1e-4):
    """u at each pair of x1 and t."""

    def at(x, t):
        def transform(z):
            k = np.sqrt(z / D)
            return 1 - (np.exp(k * (x - L)) + np.exp(-k * (x + L))) / (1 + np.exp(-2 * k * L))

        return inverse(transform, order, [t])[0]

    return np.array([at(x, t) for x, t in np.broadcast(depths, seconds)])


def write_data(columns, name="data.csv"):
    with Path(name).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([columns, *np.transpose(list(columns.values())).tolist()])


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def agrees(result, model, observed, truth, sigma=None):
    """With the fit of model(**parameters) that starts from the truth."""
    scales = np.array(list(truth.values()))
    best, covariance = optimize.curve_fit(
        lambda _, *x: model(**dict(zip(truth, x * scales))),
        None,
        observed,
        np.ones(len(truth)),
        sigma,
        epsfcn=1e-10,
    )
    for name, value, error in zip(truth, best * scales, np.sqrt(np.diag(covariance)) * scales):
        found = result["parameters"][name]
        assert found["value"] == pytest.approx(value, abs=0.03 * error), name
        assert found["stderr"] == pytest.approx(error, rel=0.02, abs=0), name
        assert found["interval"][0] < value < found["interval"][1]


@pytest.fixture
def observed():
    values = released(60 * MINUTES) + 0.5 * NOISE[0]
    write_data({"t (min)": MINUTES, "released": values})
    write_case(FILM + FIT)
    return values


@pytest.mark.long
@pytest.mark.parametrize("start", [1e-15, 1e-9])
def test_a_start_a_thousand_times_off_gives_both_fits_and_a_verdict(start, observed, cli):
    result = cli("fit", "case.toml", "--json", f"--set=parameters.D={start}").json
    agrees(result, lambda **p: released(60 * MINUTES, **p), observed, {"order": 0.7, "D": 1e-12})
    at_one = result["fickian"]  # It misses the data in runs, which widens its error.
    assert at_one["widening"] > 1 == pytest.approx(result["widening"])
    at_one["parameters"]["D"]["stderr"] /= at_one["widening"]
    agrees(at_one, lambda D: released(60 * MINUTES, 1, D), observed, {"D": 5e-14})
    assert result["verdict"]["supported"] and result["aic"] < result["fickian"]["aic"]
    assert result["correlations"]["order"]["D"] < -0.9 and result["warnings"] == []
    (forecast,) = result["sets"][0]["forecast"]
    assert forecast["times"] == [6e6] and forecast["lower"] < released([6e6]).tolist()
    assert released([6e6])[0] < forecast["upper"][0] < 100
    assert result["bases"] < result["solves"] / 10
    assert sorted(path.name for path in Path().iterdir()) == ["case.toml", "data.csv"]


@pytest.mark.long
def test_ordinary_diffusion_ends_on_the_bound_and_gets_no_support(cli):
    write_data({"t": MINUTES, "y": released(60 * MINUTES, 1, 5e-14) + 0.1 * np.log(MINUTES / 200)})
    result = cli("fit", write_case(FILM + FIT), "--json").json
    assert result["parameters"]["order"]["value"] == 1
    assert result["verdict"]["supported"] is False
    (warning,) = [warning for warning in result["warnings"] if "on its upper bound" in warning]
    assert "physical limit" in warning and "widen" not in warning
    assert result["squares"] == pytest.approx(result["fickian"]["squares"], rel=1e-3)


@pytest.mark.long
def test_the_example_of_init_finds_its_values_and_its_fitted_case_runs(cli):
    assert "fracdiff-homog fit bead.toml" in cli("init", "bead", "--example=fit").out
    said = cli("fit", "bead.toml")
    assert "The data support α < 1" in said.out and said.err == ""
    folder = Path("bead-fit-results")
    summary = json.loads((folder / "summary.json").read_text())
    for name, truth in {"order": 0.75, "D": 5e-12}.items():
        low, high = summary["parameters"][name]["interval"]
        assert low < truth < high
    assert (folder / "report.html").read_text("utf-8").count("<img") == 1
    run = cli("run", folder / "fitted.toml", "--json", "--set=output.figures=false").json
    forecast = summary["sets"][0]["forecast"][0]["value"]
    assert np.multiply(run["homogenized"]["curves"]["fraction"], 100) == pytest.approx(
        forecast, rel=1e-3
    )
    assert float(read_csv(folder / "forecast.csv")[-1]["fit"]) == forecast[-1]
    rows = read_csv(folder / "residuals.csv")
    assert sum(float(row["residual"]) ** 2 for row in rows) == pytest.approx(summary["squares"])
    cli("fit", "bead.toml").refuses("already holds results")
    cli("fit", folder / "fitted.toml", "-o", folder, "--overwrite").refuses("your input")


@pytest.mark.long
def test_weights_ranges_and_rows_in_any_order(cli):
    minutes = np.r_[MINUTES[::-1], 0, MINUTES[:11], 9000]
    sigma = np.linspace(0.2, 1, 25)
    values = released(60 * minutes) + sigma * np.r_[NOISE.ravel(), 99]
    write_data({"sd": np.r_[1, sigma], "y": np.r_[99, values], "t": np.r_[1, minutes]})
    keys = 'time = "t"\nvalue = 2\nsigma = "sd"\nrows = [3, inf]\ntime_range = [0, 5000]'
    result = cli("fit", write_case(FILM + FIT + keys), "--json").json
    truth = {"order": 0.7, "D": 1e-12}
    used = (minutes > 0) & (minutes < 9000)  # The row at t = 0 is no degree of freedom.
    agrees(result, lambda **p: released(60 * minutes[used], **p), values[used], truth, sigma[used])


@pytest.mark.long
@pytest.mark.parametrize("form", ["fit.sets", "fit"])
def test_two_sets_with_their_own_thickness_and_a_parameter_of_the_curve(form, cli):
    def model(burst, **physical):
        both = np.r_[released(60 * MINUTES, **physical), released(60 * MINUTES, **physical, L=3e-4)]
        return burst + (1 - burst / 100) * both

    values = model(4) + 0.5 * NOISE.ravel()
    write_data({"t": MINUTES, "thin": values[:12], "thick": values[12:]})
    shared = 'data = "data.csv"\ntime_scale = 60\ncurve = "burst + (100 - burst) * fraction"\n'
    shared += "vary = { order = [0.2, 1], D = [1e-16, 1e-8], burst = [0, 20] }\n"
    head, each = (f"[fit]\n{shared}", "") if form == "fit.sets" else ("", shared)
    sets = f'[[{form}]]\n{each}value = "thin"\n'
    sets += f'[[{form}]]\n{each}value = "thick"\nparameters = {{ L = "3 * L" }}\nweight = 4'
    result = cli("fit", write_case(FILM + head + sets), "--json").json
    agrees(result, model, values, {"order": 0.7, "D": 1e-12, "burst": 4}, np.repeat([1, 0.5], 12))
    assert [each["column"] for each in result["sets"]] == ["thin", "thick"]


@pytest.mark.long
def test_a_thickness_is_found_from_the_amount_released(cli):
    def model(L, D):
        return 1e4 * L * released(60 * MINUTES, 0.7, D, L)

    values = model(2e-4, 4e-12) + NOISE[0]
    write_data({"t": MINUTES, "y": values})
    settings = {
        "alpha": 0.7,
        "fit.curve": "1e6 * (L - mass)",
        "fit.vary": {"L": [1e-6, 1e-2], "D": [1e-16, 1e-8]},
    }
    result = fh.fit(write_case(FILM + FIT), settings=settings)
    agrees(result.summary, model, values, {"L": 2e-4, "D": 4e-12})
    assert result.fickian is None and "fickian" not in result.summary


@pytest.mark.long
def test_one_phase_of_a_laminate_is_found(observed):
    medium = {"shape": "laminate", "phases": {"slow": "D", "quick": 4e-12}, "fraction": [0.5, 0.5]}
    result = fh.fit("case.toml", settings={"medium": medium})

    def model(order, D):
        return released(60 * MINUTES, order, 2 / (1 / D + 1 / 4e-12))

    agrees(result.summary, model, observed, {"order": 0.7, "D": 6e-13})


@pytest.mark.long
def test_profiles_of_two_ages_tell_the_order_and_one_age_does_not(cli):
    microns, ages = np.tile([20.0, 50, 70, 80, 90, 97], 2), np.repeat([20.0, 2000], 6)
    values = left(1e-6 * microns, 60 * ages) + 0.005 * NOISE[0]
    write_data({"age": ages, "x": microns, "u": values})
    keys = 'position = "x"\nvalue = "u"\nposition_scale = 1e-6\ntime = "age"'
    case = write_case(FILM + FIT.replace('curve = "100 * fraction"', "") + keys)
    result = cli("fit", case, "--json", "-o", "out", "--set=output.figures=true").json
    truth = {"order": 0.7, "D": 1e-12}
    agrees(result, lambda **p: left(1e-6 * microns, 60 * ages, **p), values, truth)
    assert result["warnings"] == [] and result["verdict"]["supported"]
    (forecast,) = result["sets"][0]["forecast"]
    best = {name: found["value"] for name, found in result["parameters"].items()}
    expected = left(np.ravel(forecast["positions"]), 6e6, **best)
    assert forecast["value"] == pytest.approx(expected, abs=1e-3 * expected.max())

    said = cli("fit", case, "--set=fit.rows=[2, 7]", "--set=fit.time=", "--set=fit.age=20")
    assert "α and κ cannot be told apart" in said.err and "data support" not in said.out


@pytest.mark.long
def test_columns_of_replicates_or_of_depths(cli):
    values = left(np.repeat([5e-5, 9e-5], 12), np.tile(60 * MINUTES, 2)) + 0.005 * NOISE.ravel()
    write_data({"t": MINUTES, "deep": values[:12], "shallow": values[12:]})
    keys = 'value = ["deep", "shallow"]\ndepths = [5e-5, 9e-5]\ntime = 1'
    result = cli("fit", write_case(FILM + FIT + keys), "--json", "--set=fit.curve=u").json

    def model(**physical):
        return left(np.repeat([5e-5, 9e-5], 12), np.tile(60 * MINUTES, 2), **physical)

    agrees(result, model, values, {"order": 0.7, "D": 1e-12})

    values = released(60 * MINUTES) + 0.5 * NOISE
    write_data({"t": MINUTES, "a": values[0], "b": values[1]})
    result = cli("fit", write_case(FILM + FIT + "value = [2, 3]"), "--json").json
    twice = np.tile(60 * MINUTES, 2)
    agrees(result, lambda **p: released(twice, **p), values.ravel(), {"order": 0.7, "D": 1e-12})


@pytest.mark.long
def test_a_rate_with_a_gain_leaves_out_its_row_at_time_0(cli):
    def model(order, D, gain):
        """The derivative of the release, by central differences."""
        later, sooner = (released(60 * MINUTES * k, order, D) for k in (1.001, 0.999))
        return gain * 1e-6 * (later - sooner) / (0.12 * MINUTES)

    values = model(0.7, 1e-12, 1e9) * (1 + 0.01 * NOISE[0])
    write_data({"t": np.r_[0, MINUTES], "y": np.r_[0, values], "sd": np.r_[1, values]})
    case = (FILM + FIT + "sigma = 3").replace("burst = 0", "gain = 1")
    case = case.replace("100 * fraction", "gain * rate_x1_max")
    result = cli("fit", write_case(case), "--json", "--set=fit.vary.gain=[1, 1e15]").json
    agrees(result, model, values, {"order": 0.7, "D": 1e-12, "gain": 1e9}, values)
    assert len(result["warnings"]) == 1 and "no value at t = 0" in result["warnings"][0]


@pytest.mark.long
def test_a_smooth_misfit_or_data_without_noise_withhold_the_verdict(cli):
    minutes = np.linspace(5, 5000, 60)
    for drift, words in ((np.sin(minutes / 300), "are correlated"), (0, "Lower accuracy")):
        write_data({"t": minutes, "y": released(60 * minutes) + drift})
        result = cli("fit", write_case(FILM + FIT), "--json").json
        assert words in result["warnings"][0] and result["verdict"]["supported"] is None


@pytest.mark.long
def test_headings_stay_text(cli):
    time, value = r"$\nonsense{t$ 時間", "=SUM(A1)<script>alert(1)</script>"
    write_data({time: MINUTES, value: released(60 * MINUTES) + 0.5 * NOISE[0]})
    said = cli("fit", write_case(FILM + FIT), "-o", "out", "--set=output.figures=true")
    page = Path("out/report.html").read_text("utf-8")
    assert said.err == "" and "<script>" not in page and html.escape(value) in page
    assert page.count("<img") == 1
    assert read_csv("out/residuals.csv")[0]["column"] == "'" + value


def test_a_function_gives_what_a_case_does(observed):
    def film(order, D, L):
        boundary = {"x1_min": fh.Flux(0), "x1_max": fh.Dirichlet(0)}
        medium = fh.Medium.from_function(D, dim=1)
        return fh.Problem(
            domain=fh.Box([L]), medium=medium, alpha=order, initial=1, boundary=boundary
        )

    data = fh.Measurement(60 * MINUTES, observed, lambda fraction, top: top * fraction)
    asked = {"data": data, "vary": {"order": (0.2, 1), "D": (1e-16, 1e-8)}}
    result = fh.fit(film, **asked, start={"L": 1e-4, "top": 100})
    truth = {"order": 0.7, "D": 1e-12}
    agrees(result.summary, lambda **p: released(60 * MINUTES, **p), observed, truth)
    assert result.sets[0].value == pytest.approx(released(60 * MINUTES, **result.values), rel=1e-3)
    assert "95% interval" in str(result) and "order = 0." in repr(result)
    with pytest.raises(fh.InputError, match="takes L, which has no value"):
        fh.fit(film, **asked)
    with pytest.raises(fh.InputError, match="index 1: a number is not finite"):
        fh.Measurement([1, 2], [1, np.nan])


@pytest.mark.slow
def test_two_ranks_give_the_same(observed, cli):
    one = cli("fit", "case.toml", "--json").json
    two = json.loads(launch(2, [*COMMAND, "fit", "case.toml", "--json", "-o", "out"]).stdout)
    for name, found in one["parameters"].items():
        for key in ("value", "stderr", "interval"):
            assert two["parameters"][name][key] == pytest.approx(found[key], rel=1e-4, abs=0)
    assert two["ranks"] == 2 and two["squares"] == pytest.approx(one["squares"], rel=1e-6)
    failed = launch(2, [*COMMAND, "fit", "case.toml", "--set=fit.curve=fractoin"], check=False)
    assert failed.returncode == 2 and failed.stderr.count("Did you mean 'fraction'") == 1


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("fit=", "no [fit]"),
        ("fit.vary=", "what to vary"),
        ("fit.vary=['D']", "must be a table"),
        ("fit.data=", "names no data"),
        ("fit.data=absent.csv", "absent.csv"),
        ("fit.time_scael=60", "Did you mean 'time_scale'"),
        ("fit.vary.alpha=[0.2, 1]", 'alpha = "alpha"'),
        ("fit.vary.D=[1e-8, 1e-16]", "lower one first"),
        ("fit.vary.D=1e-8", "lower and an upper bound"),
        ("fit.vary.D=[1e-12, 1e-8]", "outside its bounds"),
        ("fit.vary.order=[0.2, 1.5]", "(0, 1]"),
        ("fit.time=11.0", "use age"),
        ("fit.time_scale=1/D", "which varies"),
        ("fit.time_range=[1e4, inf]", "run from 5 to 5000"),
        ("fit.rows=[2, 3]", "there are 2"),
        ("fit.position=1", "needs its age"),
        ("fit.curve=u", "no position"),
        ("fit.curve=1/(t - 300)", "row 2: the curve is not finite"),
        ("fit.parameters.l=1", "Did you mean 'L'"),
        ("boundary.x1_max={flux=1}", "no steady state"),
    ],
)
def test_a_bad_fit_is_refused_and_writes_nothing(setting, words, observed, cli):
    cli("fit", "case.toml", f"--set={setting}").refuses(words)
    assert not Path("case-fit-results").exists()


@pytest.mark.parametrize(
    ("row", "keys", "words"),
    [
        ("-1,1,1", "", "row 3: the time is negative"),
        ("1,1,-1", "sigma = 3", "row 3: sigma is negative"),
        ("1,1,2", "position = [3, 1]\ntime = 1", "has 2 coordinates"),
        ("1,1,2", "position = 3\ntime = 1", "row 3: the position is outside"),
    ],
)
def test_a_bad_datum_is_refused_by_its_row(row, keys, words, cli):
    Path("data.csv").write_text(f"t,y,z\n1,1,1e-5\n{row}\n2,2,1e-5\n3,3,1e-5\n")
    cli("fit", write_case(FILM + FIT + keys)).refuses("data.csv", words)


def test_a_file_of_the_user_with_a_name_of_ours_survives(observed, cli):
    Path("forecast.csv").write_text("mine")
    cli("fit", "case.toml", "-o", ".", "--overwrite").refuses("not ours to replace")
    assert cli("run", "case.toml", "-o", ".", "--overwrite").status == 0
    assert Path("forecast.csv").read_text() == "mine"

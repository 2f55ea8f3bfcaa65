"""A run's spectra: as CSV, as tables, and as Nyquist and Bode figures."""

from functools import partial
from typing import Any

import numpy as np

from ..fields.curves import Kind, Output
from ..fields.spectrum import Spectrum
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array
from .figures import Gallery
from .tables import Summary, Table, show_error, show_within, to_csv

_MOST_SHOWN = 4


def by_solve(summary: Summary) -> dict[str, Spectrum]:
    solves = [name for name in ("homogenized", "fine") if name in summary]
    return {name: Spectrum.from_dict(summary["hertz"], summary[name]) for name in solves}


def as_csv(summary: Summary) -> str:
    """If the run has both u0 and u, the columns of u begin with fine_."""
    columns = {"hertz": summary["hertz"]}
    for prefix, solve in zip(("", "fine_"), by_solve(summary)):
        columns |= {prefix + name: curve for name, curve in summary[solve]["curves"].items()}
    return to_csv(list(columns), [*zip(*columns.values())])


def _shown(summary: Summary) -> list[str]:
    """The user's own curves; or else the probes, or else the rates."""
    curves = next(iter(by_solve(summary).values())).curves
    moving = [Output.named(name) for name, z in curves.items() if z.any()]
    values = [each.name for each in moving if each.kind in (Kind.PROBE, Kind.SIDE_VALUE)]
    rates = [each.name for each in moving if each.kind is Kind.RATE]
    return (summary.get("own_curves") or values or rates or ["mass"])[:_MOST_SHOWN]


def tables(summary: Summary, most_rows: int) -> list[Table]:
    found = []
    for solve, spectrum in by_solve(summary).items():
        rows = evenly_chosen(np.arange(len(spectrum.hertz)), most_rows)
        columns, cells = ["hertz"], [[f"{spectrum.hertz[k]:.6g}" for k in rows]]
        for name in _shown(summary):
            z, error = spectrum.curves[name], spectrum.errors.get(name, np.nan * spectrum.hertz)
            columns += [f"{name}_re", f"{name}_im", "±"]
            cells += [
                [show_within(part[k], error[k], 6) for k in rows] for part in (z.real, z.imag)
            ]
            cells.append([show_error(error[k]) for k in rows])
        title = f"The {solve} spectrum" if summary["microstructure"] else "The spectrum"
        note = "curves.csv has all the curves and frequencies."
        found.append(
            Table(f"{title}: {spectrum.info['nodes']:,} nodes", columns, [*zip(*cells)], note)
        )
    return found


def draw_spectra(gallery: Gallery, summary: Summary) -> None:
    for number, name in enumerate(_shown(summary), start=1):
        caption = (
            f"The spectrum of {name}: Nyquist's figure, and Bode's of its modulus and its phase."
        )
        gallery.add(f"spectrum_{number}", caption, 1, 3, partial(_draw, name, by_solve(summary)))


def _draw(name: str, spectra: dict[str, Spectrum], axes: Array) -> None:
    nyquist, modulus, phase = axes[0]
    for (solve, spectrum), style in zip(spectra.items(), (".-", "x")):
        z, look = spectrum.curves[name], {"markersize": 4, "label": solve}
        nyquist.plot(z.real, -z.imag, style, **look)
        modulus.loglog(spectrum.hertz, np.abs(z), style, **look)
        phase.semilogx(spectrum.hertz, np.degrees(np.unwrap(np.angle(z))), style, **look)
    label_nyquist(nyquist, name)
    modulus.set(xlabel="frequency (Hz)", ylabel=f"|{name}|")
    phase.set(xlabel="frequency (Hz)", ylabel="phase (°)")
    if len(spectra) > 1:
        modulus.legend(frameon=False, fontsize="small")


def label_nyquist(axes: Any, name: str) -> None:
    """Both axes have one scale, so that the angles are true."""
    axes.set(xlabel=f"Re {name}", ylabel=f"−Im {name}")
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(scilimits=(-3, 5))
    axes.locator_params(nbins=4)

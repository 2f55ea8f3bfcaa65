"""The response of a linear problem to a datum that oscillates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..plumbing.types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """If the drive is Re e^(2πi f t), each curve settles to Re(Z e^(2πi f t)), with its own Z."""

    hertz: Array
    """The frequencies f, in increasing order."""
    curves: Mapping[str, Array]
    """The complex Z of each curve, by name."""
    errors: Mapping[str, Array]
    """The error bar of each, as a distance in the complex plane; empty if none was asked for."""
    info: Mapping[str, Any]
    """How it was computed."""

    def as_dict(self) -> dict[str, Any]:
        """As summary.json has it, with NAME_re and NAME_im."""
        parts = (("re", np.real), ("im", np.imag))
        curves = {
            f"{k}_{end}": part(z).tolist() for k, z in self.curves.items() for end, part in parts
        }
        errors = {name: error.tolist() for name, error in self.errors.items()}
        return {**self.info, "curves": curves} | ({"error": {"curves": errors}} if errors else {})

    @classmethod
    def from_dict(cls, hertz: list[float], stored: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        parts = {name: np.array(values, dtype=float) for name, values in stored["curves"].items()}
        names = [name.removesuffix("_re") for name in list(parts)[::2]]
        curves = {name: parts[f"{name}_re"] + 1j * parts[f"{name}_im"] for name in names}
        errors = {
            k: np.array(v, dtype=float)
            for k, v in stored.get("error", {}).get("curves", {}).items()
        }
        info = {key: value for key, value in stored.items() if key not in ("curves", "error")}
        return cls(np.array(hertz), curves, errors, info)

    def __repr__(self) -> str:
        span = f"{len(self.hertz)} frequencies, from {self.hertz[0]:g} to {self.hertz[-1]:g}"
        return f"<Spectrum at {span}: {', '.join(self.curves)}>"

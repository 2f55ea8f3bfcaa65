"""[medium] → a Medium."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import checks
from ..exceptions import InputError
from ..media import Medium
from ..media.layouts import MeshLayout, VoxelLayout
from ..media.phases import Phases
from . import functions
from .formula import uses
from .schema import MediumSection, number

# The keys that each kind of medium takes, beside those that all do.
_KINDS = {
    "kappa": ("capacity", "sampling", "sides"),
    "image": ("phases", "axes", "spacing", "field", "sides"),
    "mesh": ("phases", "box", "field", "sides"),
    "shape": ("phases", "fraction"),
}
_COMMON = ("dim", "eps", "cells", "degree", "solution")


def build_medium(section: MediumSection, domain_dim: int | None) -> Medium:
    kinds = [kind for kind in _KINDS if getattr(section, kind) is not None]
    if len(kinds) != 1:
        has = f"it has {' and '.join(kinds)}" if kinds else "it has none"
        raise InputError(f"[medium] needs exactly one of {', '.join(_KINDS)}; {has}.")
    for key in sorted(
        section.model_dump(exclude_defaults=True).keys() - {*kinds, *_KINDS[kinds[0]], *_COMMON}
    ):
        others = " or ".join(kind for kind, keys in _KINDS.items() if key in keys)
        raise InputError(f"In [medium], {key} goes with {others}, not with {kinds[0]}. Remove it.")
    phases = _phases(section)
    dim, sides = domain_dim if section.dim is None else section.dim, section.sides
    if section.image is not None:
        return Medium.from_image(
            Path(section.image),
            phases,
            sides=sides,
            axes=section.axes,
            spacing=section.spacing,
            field=section.field,
        )
    if section.mesh is not None:
        return Medium.from_mesh(
            section.mesh, phases, sides=sides, box=section.box, field=section.field
        )
    if section.shape is not None:
        return _shape(section.shape, phases, section.fraction, 2 if dim is None else dim)
    capacity = 1.0 if section.capacity is None else section.capacity
    dim = checks.choice(
        "dim", _implied_dim(section.kappa, capacity) if dim is None else dim, (1, 2, 3)
    )
    return Medium.from_function(
        functions.of_cell(section.kappa, dim, "kappa"),
        dim,
        capacity=functions.of_cell(capacity, dim, "capacity"),
        sampling=section.sampling or "gauss",
        sides=sides,
    )


def with_other_phases(medium: Medium, section: MediumSection) -> Medium:
    """The medium of an image or a mesh with the section's phases, without reading the file."""
    old, phases = medium.layout, Phases.read(_phases(section), medium.dim)
    if isinstance(old, MeshLayout):
        mesh = MeshLayout(old.mesh(), old.index, phases, old.size, old.description)
        return replace(medium, layout=mesh)
    assert isinstance(old, VoxelLayout)
    return replace(medium, layout=VoxelLayout(old.index, phases, old.size, old.description))


def _phases(section: MediumSection) -> dict[str, Any]:
    return {name: _phase(spec, f"phase {name}") for name, spec in (section.phases or {}).items()}


def _implied_dim(kappa: Any, capacity: Any) -> int:
    """The size of a matrix; otherwise 3 if y3 occurs, and 2 if not."""
    if isinstance(kappa, list):
        return len(kappa) if 1 <= len(kappa) <= 3 else 2
    named = {"kappa": kappa, "capacity": capacity}
    trees = [functions.tree_of(v, functions.cell_variables(3), name) for name, v in named.items()]
    return 3 if any("3" in uses(tree) for tree in trees) else 2


def _phase(spec: Any, name: str, depth: int = 0) -> Any:
    """A phase with its numbers read, be they in quotes or not."""
    if isinstance(spec, dict) and depth == 0:
        return {key: _phase(value, f"{key} of {name}", 1) for key, value in spec.items()}
    if isinstance(spec, list) and depth < 4:
        return [_phase(item, name, depth + 1) for item in spec]
    return number(spec, name)


def _shape(shape: str, phases: dict[str, Any], fraction: list[float] | None, dim: int) -> Medium:
    checks.choice("shape", shape, ("laminate", "checkerboard", "square", "disc", "sphere"))
    if shape == "laminate":
        return Medium.laminate(phases, fraction, dim=dim)
    if shape == "checkerboard":
        if len(phases) != 2 or fraction is not None:
            raise InputError("A checkerboard takes two phases, and no fraction.")
        return Medium.checkerboard(*phases.values(), dim=dim)
    if set(phases) != {"inclusion", "matrix"} or len(fraction or [0]) != 1:
        raise InputError(
            f"A {shape} takes phases = {{ inclusion = …, matrix = … }} and one fraction."
        )
    arguments = (phases["inclusion"], phases["matrix"], fraction[0] if fraction else 0.25)
    if shape == "square":
        return Medium.square(*arguments, dim=dim)
    return Medium.disc(*arguments) if shape == "disc" else Medium.sphere(*arguments)

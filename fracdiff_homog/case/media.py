"""The medium, or its layers or regions, from the section [medium]."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..media import Bulk, Graded, Medium, Microstructure
from ..media.layouts import MeshLayout, VoxelLayout
from ..media.phases import Phases
from ..plumbing import checks
from ..problem import Layers, Regions, Store
from . import formula, functions
from .laws import STATE, Clock, KappaFormula, law_from
from .schema import MediumSection, OneMedium, number

# The keys that each kind of medium takes, beside those that all do.
_KINDS = {
    "kappa": ("capacity", "sampling", "sides"),
    "diffusivity": ("partition", "capacity"),
    "image": (
        *("phases", "axes", "along", "spacing", "voxel_size"),
        *("field", "raw", "crop", "outside", "sides", "tensor", "subvolumes"),
    ),
    "mesh": ("phases", "box", "lattice", "field", "sides"),
    "shape": ("phases", "fraction"),
}
_COMMON = ("dim", "eps", "cells", "degree", "solution", "thickness")
PROBLEM_KEYS = ("initial", "stores", "dispersivity", "velocity", "kappa_factor", "isotherm", "eta")
"""The keys of [medium] that belong to the problem, and leave the medium as it is."""


@dataclass(frozen=True)
class DomainInfo:
    """What a medium has to know of the domain."""

    dim: int | None = None
    radial: bool = False
    """Whether x1 is a radius. The body and its cells are then 3-D, though the mesh is not."""


def zone_sections(section: MediumSection) -> dict[str, OneMedium]:
    """The keys of each zone's medium, by the name that the problem gives to that zone."""
    if section.layers is not None:
        return {f"layer {k}": layer for k, layer in enumerate(section.layers, 1)}
    return {"": section} if section.regions is None else dict(section.regions)


def build_medium(
    section: MediumSection, domain: DomainInfo, clock: Clock
) -> Microstructure | Bulk | Layers | Regions:
    if section.layers is None and section.regions is None:
        if section.axis != 1:
            raise InputError("In [medium], axis goes with layers. Remove it.")
        return _one_medium(section, domain, clock)
    kind, *also = ("layers", "axis") if section.layers is not None else ("regions",)
    shared = {kind, *also, "eps", *PROBLEM_KEYS} - {"stores"}
    if extra := section.model_dump(exclude_defaults=True).keys() - shared:
        raise InputError(
            f"[medium] has {kind}, so {min(extra)} has no place there. Give it to each."
        )
    media = {}
    for name, own in zone_sections(section).items():
        try:
            medium = _one_medium(own, domain, clock)
            media[name] = medium, period_of(medium, _first(own.eps, section.eps))
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None
    if section.layers is None:
        return Regions(media)
    rows = [(layer.thickness, *own) for layer, own in zip(section.layers, media.values())]
    return Layers(rows, section.axis)


def period_of(medium: object, given: float | None) -> float | None:
    """The eps that the case gives, or else that which follows from its voxel_size."""
    return medium.eps if given is None and isinstance(medium, Medium) else given


def build_stores(section: MediumSection) -> list[Store] | dict[str, list[Store]]:
    stores = {
        name: [Store(**dict(store)) for store in own.stores]
        for name, own in zone_sections(section).items()
    }
    return stores.get("", {name: own for name, own in stores.items() if own} or [])


def build_initial(section: MediumSection, shared: Any, dim: int) -> Any:
    """A layer or a region that has none of its own has that of [medium], or else the `shared`."""
    if section.initial is not None and shared != 0:
        raise InputError("initial is given both in [medium] and above it. Remove one.")
    shared, zones = _first(section.initial, shared), zone_sections(section)
    if "" in zones or all(own.initial is None for own in zones.values()):
        return functions.of_domain(shared, dim, "initial")
    return {
        name: functions.of_domain(_first(own.initial, shared), dim, f"initial of {name}")
        for name, own in zones.items()
    }


def build_velocity(section: MediumSection, dim: int, clock: Clock) -> list[Any] | None:
    if section.velocity is None:
        return None
    components = section.velocity if isinstance(section.velocity, list) else [section.velocity]
    return [functions.with_one_factor(each, dim, "velocity", clock.signals) for each in components]


def build_dispersivity(section: MediumSection) -> Any:
    """A layer or a region that has none of its own has that of [medium]."""
    shared = [0.0] if section.dispersivity is None else section.dispersivity
    lengths = {
        name: shared if own.dispersivity is None else own.dispersivity
        for name, own in zone_sections(section).items()
    }
    return lengths.get("", lengths)


def _one_medium(section: OneMedium, domain: DomainInfo, clock: Clock) -> Microstructure | Bulk:
    kinds = [kind for kind in _KINDS if getattr(section, kind) is not None]
    if len(kinds) != 1:
        has = f"it has {' and '.join(kinds)}" if kinds else "it has none"
        raise InputError(f"[medium] needs exactly one of {', '.join(_KINDS)}; {has}.")
    allowed = {*kinds, *_KINDS[kinds[0]], *_COMMON, *PROBLEM_KEYS}
    if extra := section.model_dump(exclude_defaults=True).keys() - allowed:
        key = min(extra)
        others = " or ".join(kind for kind, keys in _KINDS.items() if key in keys)
        raise InputError(f"In [medium], {key} goes with {others}, not with {kinds[0]}. Remove it.")
    phases = _phases(section)
    if section.image is not None:
        return Medium.from_image(
            Path(section.image),
            phases,
            sides=section.sides,
            axes=section.axes,
            spacing=section.spacing,
            field=section.field,
            raw=section.raw,
            crop=section.crop,
            outside=section.outside,
            voxel_size=section.voxel_size,
            along=section.along,
            tensor=section.tensor,
            subvolumes=section.subvolumes,
        )
    if section.mesh is not None:
        return Medium.from_mesh(
            section.mesh,
            phases,
            sides=_sides(section),
            box=section.box,
            lattice=section.lattice,
            field=section.field,
        )
    if section.shape is not None:
        return _shape(section.shape, phases, section.fraction, _cell_dim(section, domain, 2))
    medium = _of_formulas(section, domain, clock)
    if section.diffusivity is None:
        return medium
    if not isinstance(medium, Bulk):
        raise InputError(
            "A diffusivity cannot use y. For a microstructure, give kappa and capacity."
        )
    return replace(medium, partition=_first(section.partition, 1.0))


def _kappa(section: OneMedium) -> Any:
    return _first(section.kappa, section.diffusivity)


def _sides(section: OneMedium) -> str:
    """Those of a formula or a mesh, which is made to be a cell."""
    return "periodic" if section.sides == "auto" else section.sides


def _cell_dim(section: OneMedium, domain: DomainInfo, implied: int) -> int:
    """The cell's dimension: the one stated, or else the body's, or else `implied`."""
    usual = 3 if domain.radial else domain.dim or implied
    return int(checks.choice("dim", usual if section.dim is None else section.dim, (1, 2, 3)))


def _of_formulas(section: OneMedium, domain: DomainInfo, clock: Clock) -> Microstructure | Bulk:
    """The medium of formulas for κ and c: periodic in y, a `Bulk` in x, or `Graded` in both.

    Of a κ that is k(x, y) g(u, t), it has k.
    """
    given = 1.0 if section.capacity is None else section.capacity
    whole = KappaFormula.read(_kappa(section), functions.graded_variables(3, 3), clock)
    letters = (whole.variables - STATE) | functions.letters(given, "capacity")
    implied = 3 if letters & {"x3", "y3"} else 2
    if isinstance(rows := _kappa(section), list) and 1 <= len(rows) <= 3:
        implied = len(rows)
    kinds = "".join(sorted({letter[0] for letter in letters}))
    kinds = kinds or ("y" if section.diffusivity is None else "x")
    is_periodic = any(letter[0] == "y" for letter in letters)
    dim = _cell_dim(section, domain if is_periodic else replace(domain, radial=False), implied)
    places = functions.graded_variables((domain.dim or dim) if kinds == "xy" else dim, dim)
    places = {name: letter for name, letter in places.items() if letter[0] in kinds}
    whole = KappaFormula.read(_kappa(section), places, clock)  # Now with only the axes that it has.
    if kinds == "xy":
        capacity = functions.coefficient(given, places, "capacity", functions.OfBothScales)
    else:
        capacity = functions.coefficient(given, {k: v[1] for k, v in places.items()}, "capacity")
    if not whole.variables & STATE:
        kappa = whole.of_places(kinds)
    elif (factors := whole.factorised()) is not None:
        kappa = factors[0].of_places(kinds)
    elif whole.is_pulsing:
        if section.sampling or _sides(section) != "periodic" or kinds != "y":
            raise InputError(
                "A kappa that uses y and tau takes no sampling, no sides, and no capacity that "
                "varies with x."
            )
        return Medium.pulsing(whole.pulsing(), dim, capacity=capacity)
    else:
        kinds = kinds if is_periodic else "x"
        kappa = whole.of_state(kinds, clock)
    if kinds == "x":
        return Bulk(kappa, capacity)
    how = {"capacity": capacity, "sampling": section.sampling or "gauss", "sides": _sides(section)}
    return (Graded if kinds == "xy" else Medium.from_function)(kappa, dim, **how)


def build_laws(section: MediumSection, clock: Clock) -> dict[str, Any]:
    """The problem's `kappa_factor`, `isotherm` and `eta`. A layer or a region that has no law of
    its own has that of [medium].
    """
    factors, isotherms, phases = {}, {}, set[bool]()
    for name, own in zone_sections(section).items():
        trees, texts = [], []
        if _kappa(own) is not None:
            whole = KappaFormula.read(_kappa(own), functions.graded_variables(3, 3), clock)
            if "tau" in whole.variables:
                phases.add(whole.is_pulsing)
            if whole.variables & STATE and (found := whole.factorised()) is not None:
                trees, texts = [found[1]], [f"the part in u and t of {whole.text}"]
        if (given := _first(own.kappa_factor, section.kappa_factor)) is not None:
            trees.append(clock.parse(given, {}, "kappa_factor"))
            texts.append(str(given))
        if trees:
            product = reduce(partial(formula.apply, np.multiply), trees)
            factors[name] = law_from(product, " times ".join(texts), clock)
        if (given := _first(own.isotherm, section.isotherm)) is not None:
            isotherms[name] = law_from(
                functions.tree_of(given, {"u": "u"}, "isotherm"), str(given), clock
            )
    return {
        "kappa_factor": factors.get("", factors or None),
        "isotherm": isotherms.get("", isotherms or None),
        "eta": None if phases == {False} else section.eta,  # There tau is just a function of t.
    }


def _first(own: Any, shared: Any) -> Any:
    return shared if own is None else own


def with_other_phases(medium: Medium, section: MediumSection) -> Medium:
    """The medium of an image or a mesh with the section's phases, without reading the file."""
    assert isinstance(medium.layout, MeshLayout | VoxelLayout)
    return replace(
        medium, layout=medium.layout.with_phases(Phases.read(_phases(section), medium.dim))
    )


def _phases(section: OneMedium) -> dict[str, Any]:
    phases, has_values = section.phases or {}, section.image is not None
    return {name: _phase(spec, f"phase {name}", has_values) for name, spec in phases.items()}


def _phase(spec: Any, name: str, has_values: bool, depth: int = 0) -> Any:
    """A phase's κ or its table of keys. A formula gives a number, or a function of a voxel's g."""
    if isinstance(spec, dict) and depth == 0:
        return {k: _phase(value, f"{k} of {name}", has_values, 1) for k, value in spec.items()}
    if isinstance(spec, list) and depth < 4:
        return [_phase(item, name, False, depth + 1) for item in spec]
    if has_values and isinstance(spec, str) and "g" not in formula.parameters_of(spec):
        tree = formula.parse(spec, {"g": "g"}, name)
        return (
            (lambda g: formula.evaluate(tree, {"g": g}))
            if formula.uses(tree)
            else number(spec, name)
        )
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

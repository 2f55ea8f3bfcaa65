"""Releasing the DOLFINx objects of old spaces, and rebuilding them on demand.

Each mesh, space and ghosted vector holds MPI communicators, and MPICH has only 2,048. So that a
user can keep any number of results, only the newest spaces keep these objects. The queue of spaces
changes only in collective calls, never in garbage collection, so it is the same on all ranks.
"""

import weakref
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from petsc4py import PETSc

from ..plumbing.parallel import Comm

KEPT = 32
"""How many of the newest spaces keep their DOLFINx objects, on each group of ranks."""

Recipe = Callable[[], Any]
"""Makes a DOLFINx mesh, with the same numbering every time. Collective."""


class RankGroup:
    """A set of ranks, with the communicator that their spaces share and the queue of those."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm.Dup()
        self._queue: deque[tuple[weakref.ref[SpaceHandle], PETSc.Comm]] = deque()

    def admit(self, handle: "SpaceHandle", mesh_comm: Comm) -> None:
        """Append a space to the queue. If that is full, release the oldest space. Collective."""
        if self._queue:
            self._collect(self._queue[-1][1])
        if len(self._queue) == KEPT:
            reference, petsc_comm = self._queue.popleft()
            if (oldest := reference()) is not None:
                oldest.release()
            self._collect(petsc_comm)
            petsc_comm.destroy()
        # Keep PETSc's duplicate of the mesh's communicator. Objects that Python has dropped wait
        # on it to be destroyed, even after the mesh has gone.
        self._queue.append((weakref.ref(handle), PETSc.Comm(mesh_comm).duplicate()))

    def _collect(self, petsc_comm: PETSc.Comm) -> None:
        """Destroy the PETSc objects that Python has dropped. In parallel, PETSc defers that."""
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
            PETSc.garbage_cleanup(petsc_comm)


_groups: list[RankGroup] = []


def group_of(comm: Comm) -> RankGroup:
    """The same object for all communicators with the same ranks in the same order. Collective."""
    for group in _groups:
        if MPI.Comm.Compare(comm, group.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return group
    _groups.append(RankGroup(comm))
    return _groups[-1]


class SpaceHandle:
    """Holds a function space and the objects built on it, and rebuilds it after a release.

    `recipe` makes the mesh again; without one, the space itself is always kept. `check` is called
    with each rebuilt space.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        recipe: Recipe | None,
        check: Callable[[fem.FunctionSpace], None],
    ) -> None:
        self.group = group_of(V.mesh.comm)
        self._recipe, self._check, self._element = recipe, check, V.ufl_element()
        self._given = V if recipe is None else None
        self._derived: dict[Hashable, Any] = {}
        self._held: fem.FunctionSpace | None = None
        self._hold(V)

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space. Collective if it has been released and must be rebuilt."""
        return self._hold(self._recover()) if self._held is None else self._held

    def derived[T](self, key: Hashable, build: Callable[[fem.FunctionSpace], T]) -> T:
        """`build(V)`, cached under `key` until the space is released. Collective."""
        V = self.V
        if key not in self._derived:
            self._derived[key] = build(V)
        return self._derived[key]

    def release(self) -> None:
        self._held = None
        self._derived.clear()

    def _hold(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        self._held = V
        self._weak_references = [weakref.ref(part) for part in (V, V.mesh, V.mesh.ufl_domain())]
        self.group.admit(self, V.mesh.comm)
        return V

    def _recover(self) -> fem.FunctionSpace:
        """The space after a release.

        A space or mesh that the user still holds on every rank is reused, so their forms stay
        valid.
        """
        if self._recipe is None:
            return self._given
        parts: list[Any] = [reference() for reference in self._weak_references]
        V, mesh, domain = parts
        has_space, has_mesh, has_domain = [
            self.group.comm.allreduce(part is not None, MPI.LAND) for part in parts
        ]
        if has_space:
            return V
        if not has_mesh:
            mesh = dolfinx.mesh.Mesh(domain.ufl_cargo(), domain) if has_domain else self._recipe()
        V = fem.functionspace(mesh, self._element)
        self._check(V)
        return V

"""DOLFINx objects that are let go when they are old, and made again when they are asked for.

Each mesh, space and ghosted vector holds MPI communicators, of which MPICH has 2,048. So only the
spaces built last keep theirs. Their queue moves in collective calls alone, never by garbage
collection, and is therefore the same on all ranks.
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
"""How many spaces keep their DOLFINx objects, on each group of ranks."""

Recipe = Callable[[], Any]
"""Makes a DOLFINx mesh, with the same numbering every time. Collective."""


class Group:
    """Some ranks, with the one communicator that all their spaces share."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm.Dup()
        self._queue: deque[tuple[weakref.ref[Handle], PETSc.Comm]] = deque()

    def admit(self, handle: "Handle", mesh_comm: Comm) -> None:
        """Put a handle last in the queue, and release the first if that is full. Collective."""
        if self._queue:
            self._collect(self._queue[-1][1])
        if len(self._queue) == KEPT:
            reference, petsc_comm = self._queue.popleft()
            if (oldest := reference()) is not None:
                oldest.release()
            self._collect(petsc_comm)
            petsc_comm.destroy()
        # PETSc's own duplicate outlives the mesh, for as long as there is garbage on it.
        self._queue.append((weakref.ref(handle), PETSc.Comm(mesh_comm).duplicate()))

    def _collect(self, petsc_comm: PETSc.Comm) -> None:
        """On several ranks, PETSc destroys what Python has dropped only when it is told to."""
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
            PETSc.garbage_cleanup(petsc_comm)


_groups: list[Group] = []


def group_of(comm: Comm) -> Group:
    """The same object for all communicators with the same ranks in the same order. Collective."""
    for group in _groups:
        if MPI.Comm.Compare(comm, group.comm) in (MPI.IDENT, MPI.CONGRUENT):
            return group
    _groups.append(Group(comm))
    return _groups[-1]


class Handle:
    """A function space, and what is built on it. Without a `recipe` for its mesh it is never lost.

    `check` is shown each space that is made again.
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
        """Collective, once it has been released."""
        return self._hold(self._recover()) if self._held is None else self._held

    def derived[T](self, key: Hashable, build: Callable[[fem.FunctionSpace], T]) -> T:
        """What `build` makes of the space, kept for as long as that is. Collective."""
        V = self.V
        if key not in self._derived:
            self._derived[key] = build(V)
        return self._derived[key]

    def release(self) -> None:
        self._held = None
        self._derived.clear()

    def _hold(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        self._held = V
        self._traces = [weakref.ref(part) for part in (V, V.mesh, V.mesh.ufl_domain())]
        self.group.admit(self, V.mesh.comm)
        return V

    def _recover(self) -> fem.FunctionSpace:
        """Reuse whatever the user still holds on every rank, so that their forms stay valid."""
        if self._recipe is None:
            return self._given
        parts: list[Any] = [trace() for trace in self._traces]
        V, mesh, domain = parts
        alive = [self.group.comm.allreduce(part is not None, MPI.LAND) for part in parts]
        if alive[0]:
            return V
        if not alive[1]:
            mesh = dolfinx.mesh.Mesh(domain.ufl_cargo(), domain) if alive[2] else self._recipe()
        self._check(V := fem.functionspace(mesh, self._element))
        return V

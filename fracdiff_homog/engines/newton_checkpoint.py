"""The checkpoint file of Newton's stepper."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fields import hdf5
from ..fields.dofs import DofOrder
from ..plumbing.parallel import Comm, together, total
from ..plumbing.types import Array
from .checkpoint import KIND, Checkpoint, CheckpointClock, different_problem

STEPPER = "newton"
# On another number of ranks, a residual and the κ* in it round differently, by far less than this.
_SAME = 1e-6
# Up to release 1.2 laws were taken at the Gauss points, which moves the amounts by less than this.
_OTHER_SCHEME = 1e-3


class NewtonCheckpointer:
    """It holds some numbers as JSON, and some vectors. Collective."""

    def __init__(
        self, policy: Checkpoint, comm: Comm, order: DofOrder, identity: Mapping[str, Any]
    ) -> None:
        self.clock, self._comm, self._order = CheckpointClock(policy, comm), comm, order
        self._identity = {"method": STEPPER, "mesh": order.identity, **identity}
        self._policy = policy

    def read(self) -> tuple[dict[str, Any], Iterator[Array]] | None:
        """What `write` was given, if there is a file."""
        if not self.clock.exists:
            return None
        path = self.clock.path
        with together(self._comm), hdf5.opened(path, KIND) as (_, about):
            for key, ours in self._identity.items():
                if about["identity"].get(key) != ours:
                    raise different_problem(path, key)
        if self._order.depends_on_ranks and about["ranks"] != self._comm.size:
            raise InputError(
                f"The checkpoint {path} was written on {about['ranks']} ranks, and this kind of "
                "element is numbered otherwise on another number. Resume on as many."
            )
        self._stored = about["moments"]
        with hdf5.opened(path, KIND) as (file, _):
            return about["state"], iter(self._order.read(file, "vectors"))

    def require_same(
        self, fingerprint: Mapping[str, Array], has_corrected_data: bool, has_same_scheme: bool
    ) -> None:
        of_data = self._policy.slack(has_corrected_data) or _OTHER_SCHEME * (not has_same_scheme)
        for name, ours in self._moments(fingerprint).items():
            if of_data and name == "equation":  # Its terms cancel, so any share of it may differ.
                continue
            slack = _SAME if name == "list of times" else max(_SAME, of_data)
            if not np.abs(np.subtract(ours, self._stored[name])).max() <= slack * ours[1]:
                raise different_problem(self.clock.path, name)

    def write(
        self, numbers: dict[str, Any], vectors: list[Array], fingerprint: Mapping[str, Array]
    ) -> None:
        about: dict[str, Any] = {"identity": self._identity, "state": numbers}
        about["ranks"], about["defaults"] = self._comm.size, self._policy.defaults
        about["moments"] = self._moments(fingerprint)
        layout = self._order.layout("vectors", len(vectors))
        file = hdf5.DataFile(self._comm, self.clock.path, KIND, layout, about)
        self._order.write(file, "vectors", vectors)
        file.publish(durable=True)

    def _moments(self, vectors: Mapping[str, Array]) -> dict[str, list[float]]:
        probe = self._order.irregular()
        return {
            name: total(self._comm, np.array([probe @ vector, probe @ np.abs(vector)])).tolist()
            for name, vector in vectors.items()
        }

"""The checkpoint file of the linear stepper."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..discrete.system import DiscreteSystem
from ..fields import hdf5
from ..fractional.stepping import Stepper
from ..plumbing.parallel import together, total
from ..plumbing.types import Array
from .balance_log import BalanceLog
from .checkpoint import KIND, Checkpoint, CheckpointClock, different_problem
from .methods import Method
from .recorder import Recorder


class Checkpointer:
    """Saves and restores a stepper and the fields recorded so far. Collective."""

    def __init__(
        self,
        policy: Checkpoint,
        system: DiscreteSystem,
        method: Method,
        stepper: Stepper,
        recorder: Recorder,
        log: BalanceLog,
    ) -> None:
        self.clock, self._path = CheckpointClock(policy, system.space.comm), Path(policy.path)
        self._system, self._stepper, self._recorder = system, stepper, recorder
        self._log, self._free = log, system.unknowns.nodes
        self._comm, self._steps = system.space.comm, len(stepper.nodes) - 1
        self._layout = hdf5.mesh_layout(system.space)
        self._identity = {
            "alpha": system.kernel.alpha,
            "method": method.name,
            "tolerance": method.tolerance,
            "number of steps": self._steps,
            "mesh": [system.space.size, system.pencil.size, system.space.degree],
        }
        self._identity |= {key: rate for key, rate in system.kernel.stored_rate.items() if rate}
        self._moments, self._policy = self._take_moments(), policy

    def _take_moments(self) -> dict[str, list[float]]:
        """A fingerprint of the problem that does not depend on the partition: the products of its
        vectors with one irregular function of position.
        """
        algebraic, nodes, x = self._stepper.system, self._stepper.nodes, self._system.positions
        probe = 2 + np.sin(x @ [7.3, 11.9, 17.1][: x.shape[1]]) + np.sin(x.sum(axis=1) * 997.7)

        def moments(*vectors: Array) -> list[float]:
            sums = [[probe @ vector, probe @ np.abs(vector)] for vector in vectors]
            return total(self._comm, np.array(sums)).ravel().tolist()

        times = [float(nodes[n]) for n in np.linspace(1, self._steps, 5).astype(int)]
        lifts = [algebraic.lifting(t)[1] for t in times] if algebraic.lifting else []
        return {
            "time grid": [float(nodes[-1]), float(nodes.sum()), float(np.sqrt(nodes).sum())],
            "list of save times": self._recorder.times.tolist(),
            "capacity or domain": moments(algebraic.pencil.M(probe)),
            "kappa or eps": moments(algebraic.pencil.K(probe)),
            "initial or boundary value": moments(algebraic.initial, *lifts),
            "source or flux": moments(*map(algebraic.load, times)),
        }

    def restore(self) -> int:
        """Continue from the file, if there is one. Returns the number of steps already taken."""
        if not self.clock.exists:
            return 0
        with together(self._comm), hdf5.opened(self._path, KIND) as (_, about):
            self._require_same_problem(about)
        space, steps = self._system.space, about["steps"]
        with hdf5.opened(self._path, KIND) as (file, _):
            rows = hdf5.rows_of_nodes(file, space, hdf5.rows_of_cells(file, space))
            self._log.restore(steps, file["ledger"][()] if "ledger" in file else None)
            layers = self._system.layers

            def vectors(name: str) -> Iterator[Array]:
                for first in range(0, len(file[name]), layers):
                    parts = [hdf5.pick(file[name], rows, first + k) for k in range(layers)]
                    yield np.concatenate(parts)

            for k, values in enumerate(vectors("saved")):
                self._recorder.values[k] = values
            if steps < self._steps:
                state = (self._system.owned(vector)[self._free] for vector in vectors("state"))
                self._stepper.amount = next(state)
                self._stepper.history.restore(steps, state)
        return steps

    def _require_same_problem(self, about: dict[str, Any]) -> None:
        stored = about["identity"]
        changed = [
            key for key in self._identity | stored if stored.get(key) != self._identity.get(key)
        ]
        if "method" in changed:  # The other stepper's file has other moments.
            raise different_problem(self._path, "method")
        # On another number of ranks the cell problem rounds differently. That moves κ* by less than
        # 1e-9, but the rates of the memory's stores, which are eigenvalues, by far more.
        slack = 1e-9 if self._system.layers == 1 else 1e-4
        of_data = max(slack, self._policy.slack(self._system.has_corrected_data))
        for key, ours in self._moments.items():
            theirs, size = about["moments"][key], np.abs(ours).max()
            allowed = size * (slack if key == "time grid" else of_data)
            if len(theirs) != len(ours) or np.abs(np.subtract(theirs, ours)).max() > allowed:
                changed.append(key)
        if changed:
            raise different_problem(self._path, changed[0])

    def after_step(self) -> None:
        steps = self._stepper.history.steps
        where = f"after step {steps} of {self._steps}"
        self.clock.tick(partial(self._save, steps), steps == self._steps, where)

    def _save(self, steps: int) -> None:
        space, stepper, layers = self._system.space, self._stepper, self._system.layers
        state = [stepper.amount, *stepper.history.state()] if steps < self._steps else []
        saved = self._recorder.values[: self._recorder.begun(steps)]
        balance = self._log.state(steps)
        layout = self._layout | {
            "ledger": (balance.shape, np.float64),
            "state": ((len(state) * layers, space.size), np.float64),
            "saved": ((len(saved) * layers, space.size), np.float64),
        }
        about = {"steps": steps, "identity": self._identity, "moments": self._moments}
        about["adaptive"] = self._system.setup.features is not None
        about["image_tensor"] = getattr(self._system.equation, "image_tensor", None)
        about["defaults"] = self._policy.defaults
        file = hdf5.DataFile(self._comm, self._path, KIND, layout, about)
        hdf5.write_mesh(file, space)
        file.write_shared("ledger", balance)

        def write(name: str, number: int, owned: Array) -> None:
            for k, layer in enumerate(owned.reshape(layers, space.owned)):
                file.write(name, layer, number * layers + k)

        on_nodes = np.zeros(layers * space.owned)
        for number, vector in enumerate(state):
            on_nodes[self._free] = vector
            write("state", number, on_nodes)
        for number, values in enumerate(saved):
            write("saved", number, self._system.owned(values))
        file.publish(durable=True)

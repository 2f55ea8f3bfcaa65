"""What can go wrong, and the exit status that each kind of fault gives."""


class FracdiffError(Exception):
    """The base of this package's errors. Under MPI they are raised on every rank."""

    exit_status = 1


class InputError(FracdiffError, ValueError):
    """Bad input. The message names the cause and the cure."""

    exit_status = 2


class SolverError(FracdiffError, RuntimeError):
    """A computation failed on valid input: a solver diverged, say, or the disk is full."""


class NoReducedModel(SolverError):
    """The reduced model cannot finish a linear problem, which steps may still solve."""


class FracdiffWarning(UserWarning):
    """The run goes on, but its result may not mean what was intended."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped a run, after its checkpoint was written."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number

"""What the processes of a `jax.distributed` run tell one another. With one process, all of it is free."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxsamplers.base.errors import SamplingError
from jaxsamplers.results.archive import UnwritableError

_ERRORS = (UnwritableError, OSError, TypeError, ValueError, Exception)


@dataclasses.dataclass(frozen=True)
class Hosts:
    """The processes that share a run. Every one of them must make the same calls, in the same order."""

    count: int = 1
    index: int = 0

    @property
    def first(self) -> bool:
        return self.index == 0

    def _gather(self, vector: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return vector[None]
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(vector))

    def numbers(self, *values: int) -> np.ndarray:
        """For each value, a row of what every process gave."""
        return self._gather(np.array(values, np.int32)).T

    def gather(self, message: bytes) -> list[bytes]:
        """Every process's message. Bytes keep float64 whole, whatever JAX's precision."""
        if self.count == 1:
            return [message]
        gibibytes, rest = self.numbers(*divmod(len(message), 2**30)).astype(np.int64)
        lengths = gibibytes * 2**30 + rest
        if not lengths.any():
            return [b""] * self.count
        size = 1 << max(int(lengths.max() - 1).bit_length(), 12)  # each new size is a compilation
        rows = self._gather(np.frombuffer(message.ljust(size, b"\0"), np.uint8))
        return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]

    def broadcast(self, message: bytes) -> bytes:
        """The first process's message."""
        return self.gather(message if self.first else b"")[0]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails in any process, fail in all, so that none waits for ever on one that has gone."""
        try:
            yield
        except Exception as error:
            if self.count > 1:
                kind = next(index for index, kind in enumerate(_ERRORS) if isinstance(error, kind))
                self.gather(bytes([kind]) + str(error).encode(errors="replace"))
            raise
        for index, message in enumerate(self.gather(b"")):
            if message:
                failure = _ERRORS[message[0]]
                raise (SamplingError if failure is Exception else failure)(
                    f"In process {index}: {message[1:].decode()}"
                )

"""The library's exception and warning."""


class SamplingError(RuntimeError):
    """A run cannot give an answer. The message names the cause and what to change."""


class ReliabilityWarning(UserWarning):
    """A run gave an answer that should be doubted. The same text is in `result.warnings`."""

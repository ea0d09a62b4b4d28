"""The labels along a model's named axes, in a form that a file can hold, and back."""

import datetime
from typing import Any

import numpy as np


def plain(labels: Any) -> np.ndarray:
    """Numbers, strings or dates with no time zone. The levels of a label that has several are joined by commas."""
    import pandas as pd

    index = pd.Index(list(labels))
    if isinstance(index, pd.MultiIndex):
        return np.array([",".join(map(str, label)) for label in index])
    values = np.asarray(index)
    if values.dtype.kind in "Mm":
        # NumPy compares nanoseconds with a Timestamp as an integer, so PyMC would take the labels to have changed.
        coarse = values.astype(f"{values.dtype.kind}8[us]")
        return coarse if np.array_equal(coarse, values, equal_nan=True) else values
    return np.array(list(map(str, index))) if values.dtype.hasobject else values


def described(labels: Any) -> dict[str, Any] | None:
    """What `restored` needs beside the `plain` labels. None if those are all there is, or all that can be saved."""
    import pandas as pd

    index = pd.Index(list(labels))
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return {"levels": [(plain(level), described(level)) for level in levels]}
    if isinstance(index, pd.IntervalIndex):
        return {"ends": [(plain(end), described(end)) for end in (index.left, index.right)], "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"ordinals": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {"utc": plain(index.tz_convert(None)), "zone": str(index.tz)}
    if len(index) and all(type(label) in (datetime.date, datetime.time) for label in index):
        return {"iso": type(index[0]).__name__}
    return None


def restored(labels: np.ndarray, description: dict[str, Any] | None) -> Any:
    """Labels that equal the model's own."""
    import pandas as pd

    match description:
        case {"levels": levels}:
            return pd.MultiIndex.from_arrays([restored(*level) for level in levels])
        case {"ends": ends, "closed": closed}:
            return pd.IntervalIndex.from_arrays(*(restored(*end) for end in ends), closed).to_numpy()
        case {"ordinals": ordinals, "frequency": frequency}:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_numpy()
        case {"utc": times, "zone": zone}:
            return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).to_numpy(object)
        case {"iso": kind}:
            return np.array(list(map((datetime.date if kind == "date" else datetime.time).fromisoformat, labels)))
    return labels


def texts(labels: np.ndarray) -> list[str]:
    """For a table. A date at midnight has no time of day."""
    return list(map(str, np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else labels))

"""How a fault reads and changes the readings of one stream."""

from dataclasses import replace

import numpy as np

from ....types import Array
from ..data import Series, Simulation
from ..scenario import Fault


def read(data: Simulation, stream: str, fault: Fault) -> tuple[Array, Array]:
    """A copy of the stream's values, and the fault's strength as a column."""
    series = data.series[stream]
    return series.values.copy(), data.strength(fault, series.stamps)[:, None]


def with_values(data: Simulation, stream: str, values: Array) -> Simulation:
    return replace(data, series=data.series | {stream: data.series[stream]._replace(values=values)})


def with_rows(data: Simulation, stream: str, rows: np.ndarray) -> Simulation:
    return replace(data, series=data.series | {
        stream: Series._make(column[rows] for column in data.series[stream])})


def silenced(data: Simulation, stream: str, fault: Fault) -> Simulation:
    return with_rows(data, stream, data.strength(fault, data.series[stream].stamps) == 0)

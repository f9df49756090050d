"""Parameters that say how CSV files are read."""

from ..spec import Parameter

TABLE: tuple[Parameter, ...] = (
    Parameter("csv.columns", (),
              "Headings that are not known, as in `[range=Abstand, imu.t=Zeit]`. Offline only.",
              texts=True),
    Parameter("csv.units", (),
              "Units that no heading states, as in `[t=ms, ranges.t=us, range=mm]`. Offline only.",
              texts=True),
)

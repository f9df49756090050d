"""Parameters for what the node publishes and saves."""

from .spec import Parameter

TABLE: tuple[Parameter, ...] = (
    Parameter("map.load_from", "", "Map file to localise in: saved, or surveyed `anchor,x,y,z`."),
    Parameter("map.save_to", "", "Folder in which the node writes `landmarks.csv`."),
)

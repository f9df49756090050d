"""Parameters that say where samples are found and how messages are decoded."""

from .spec import Parameter

TABLE: tuple[Parameter, ...] = ()

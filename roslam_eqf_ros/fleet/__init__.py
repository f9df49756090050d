"""One map for several vehicles, with no server. Payloads go in and out as bytes: no I/O."""

from .groups import Group, groups_of, objection
from .ledger import TICK, Ledger
from .member import Member

__all__ = ["TICK", "Group", "Ledger", "Member", "groups_of", "objection"]

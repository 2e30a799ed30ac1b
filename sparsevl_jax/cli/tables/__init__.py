"""Read a table, as people save one, into a design matrix and a target. Imports no JAX."""

from .design import Design, read_design
from .messages import TableError

__all__ = ["Design", "TableError", "read_design"]

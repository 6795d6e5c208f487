"""Reading and writing users' tables. Nothing here imports torch."""

from .convergence import Richardson, richardson
from .decoding import decode_text
from .numerals import parse_number
from .reader import Table, read_table
from .writer import write_table

__all__ = ["Richardson", "Table", "decode_text", "parse_number", "read_table", "richardson", "write_table"]

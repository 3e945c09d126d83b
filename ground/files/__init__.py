"""Users' files as they come: any common encoding, line ending, delimiter and spelling of a number."""

from ground.files.cells import BadCell, Parser, numbers, texts
from ground.files.delimited import FileTable, TableFile, read_table
from ground.files.header import column_key
from ground.files.text import read_text

__all__ = ["BadCell", "FileTable", "Parser", "TableFile", "column_key", "numbers", "read_table", "read_text", "texts"]

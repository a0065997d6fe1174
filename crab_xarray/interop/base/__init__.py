"""What every format is built on. docs/new-format.md shows how to add one."""

from crab_xarray.interop.base._entries import safe_name
from crab_xarray.interop.base._exporting import Export
from crab_xarray.interop.base._files import Files, SourceFile
from crab_xarray.interop.base._format import Format, Option, formats, recognise
from crab_xarray.interop.base._importing import Import
from crab_xarray.interop.base._losses import Losses
from crab_xarray.interop.base._part import Part, Report
from crab_xarray.interop.base._stored import Stored
from crab_xarray.interop.base._table import Table, is_table, read_rows, read_table
from crab_xarray.interop.base._text import format_rows, read_text, split_rows

__all__ = [
    "Export",
    "Files",
    "Format",
    "Import",
    "Losses",
    "Option",
    "Part",
    "Report",
    "SourceFile",
    "Stored",
    "Table",
    "format_rows",
    "formats",
    "is_table",
    "read_rows",
    "read_table",
    "read_text",
    "recognise",
    "safe_name",
    "split_rows",
]

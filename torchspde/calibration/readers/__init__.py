"""Measured fields from files: .npy, .npz, CSV and NetCDF. Nothing is ever unpickled."""

from torchspde.calibration.readers.files import read_table
from torchspde.calibration.readers.labelled import table_from_dataarray
from torchspde.calibration.readers.table import Table

__all__ = ["Table", "read_table", "table_from_dataarray"]

"""Files that hold a value for each cell: text tables, NumPy arrays and HDF5."""

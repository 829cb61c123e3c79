"""The view of the rows, random draws and other parts that the kernels share."""

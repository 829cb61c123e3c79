from .rows import Rows

class RowCache:
    rows: Rows
    capacity: int
    n_threads: int
    def __init__(self, rows: Rows, capacity: int, n_threads: int) -> None: ...

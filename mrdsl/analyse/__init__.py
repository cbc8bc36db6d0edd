"""Stage 2: the syntax tree to the graph IR, with every check that needs no data."""

from mrdsl.analyse.driver import analyse

__all__ = ["analyse"]

"""The syntax tree to the graph IR, with every check that needs no data."""

from mrdsl.language.analyse.driver import analyse

__all__ = ["analyse"]

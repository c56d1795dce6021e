"""Where the notebooks find the reader of result files."""

from experiments.support.report import read_result

__all__ = ["read_result"]

"""The largest input that is accepted. Past these, a reader refuses before it fills the memory."""

from ebmt_torch.errors import EbmtError

MAX_LINE = 1_000_000  # characters in one line
MAX_LINES = 20_000_000  # lines of a file that is read whole
MAX_BYTES = 1 << 30  # bytes of a file that is read whole, after decompression
MAX_TREE_DEPTH = 200  # well below Python's limit on recursion
MAX_NESTING = 30  # of the tags, or of the plurals and selects, in one line
MAX_ARCS = 50_000_000  # that rescoring may make of a batch of lattices
MAX_VOCABULARY = 1 << 26  # a model has tables with a row for every id up to the highest
MAX_TREE_WORDS = 2000  # finding every word's ancestors takes the square of this


def require_within(value: int, limit: int, what: str, place: str) -> None:
    """Refuses a value over its limit. `what` is its unit, and `place` where it was counted."""
    if value > limit:
        raise EbmtError(f"{place} is over the limit of {limit:,} {what}; split it")

"""Parts of speech for Chinese words."""

from functools import lru_cache


@lru_cache(maxsize=1 << 16)
def guess_pos(word: str) -> str:
    """jieba's tag. It is looked up word by word, so it suits any tokenisation."""
    import rjieba

    return str(rjieba.tag(word, False)[-1][1]) if word.strip() else "x"

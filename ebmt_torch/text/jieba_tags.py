"""Parts of speech for Chinese words."""

from functools import lru_cache


@lru_cache(maxsize=1 << 16)
def guess_pos(word: str) -> str:
    """jieba's tag. It is looked up word by word, so it suits any tokenisation."""
    import rjieba

    return str(rjieba.tag(word, False)[-1][1]) if word.strip() else "x"


def tagged_words(text: str) -> list[tuple[str, str]]:
    """jieba's words of a whole text, each with its tag."""
    import rjieba

    return list(rjieba.tag(text, False))

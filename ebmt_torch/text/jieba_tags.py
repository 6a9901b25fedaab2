"""Parts of speech for Chinese words, from the dictionary of the segmenter jieba."""

from functools import lru_cache


@lru_cache(maxsize=1 << 16)
def guess_pos(word: str) -> str:
    """A word's tag. It is looked up word by word, so it suits any tokenisation."""
    if not word.strip():
        return "x"  # jieba's tag for what is no word
    _, tag = tagged_words(word)[-1]  # if jieba cuts the word, its last part decides
    return str(tag)


def tagged_words(text: str) -> list[tuple[str, str]]:
    """jieba's words of a whole text, each with its tag."""
    import rjieba

    return list(rjieba.tag(text, False))  # False: its HMM does not guess at unknown words

"""sacreBLEU's metrics, set up for a target language."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from sacrebleu.metrics.bleu import BLEU

from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.language_codes import is_chinese, is_unspaced


def reference_streams(references: Sequence[Sequence[str]]) -> list[Any]:
    """Turn each line's references into sacreBLEU's layout: all first ones, all second ones, etc.

    >>> reference_streams([["a", "b"], ["c"]])
    [('a', 'c'), ('b', None)]
    """
    rows = [texts if texts else [""] for texts in references]
    return list(zip_longest(*rows))


def usual_tokenizer(language: str) -> str:
    """The name of sacreBLEU's tokeniser for a language."""
    if is_chinese(language):
        return "zh"
    if is_unspaced(language):
        return "char"
    return "13a"


def tokenised_note(name: str, lines: Sequence[str]) -> str | None:
    """A warning if the text seems tokenised, or else None.

    The sign is a space before the full stop: in 100 lines, as for sacreBLEU, or in most lines.
    """
    count = sum(line.endswith(" .") for line in lines)
    if count < 100 and 2 * count <= len(lines):
        return None
    return (
        f"{count} lines of {name} end in a tokenized period (' .'); detokenize the text, or its "
        "scores cannot be compared with others"
    )


def bleu_metric(language: LanguageConfig) -> BLEU:
    """The BLEU that tuning aims at by default. It ignores case, which is chosen later."""
    tokenizer = usual_tokenizer(language.tag)
    return BLEU(tokenize=tokenizer, lowercase=tokenizer == "13a", force=True)


def corpus_bleu(
    hypotheses: Sequence[str], references: Sequence[Sequence[str]], language: LanguageConfig
) -> float:
    """The score by `bleu_metric`, from 0 to 100. `references` has a list for each line."""
    result = bleu_metric(language).corpus_score(hypotheses, reference_streams(references))
    return float(result.score)

"""sacreBLEU's metrics, set up for a target language."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from sacrebleu.metrics.bleu import BLEU

from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.language_codes import is_chinese, is_unspaced


def reference_streams(references: Sequence[Sequence[str]]) -> list[Any]:
    """From each line's references to sacreBLEU's layout, with None for a missing one."""
    return list(zip_longest(*(each or [""] for each in references)))


def usual_tokenizer(language: str) -> str:
    """sacreBLEU's own for Chinese and for spaced scripts. Any other is scored by characters."""
    return "zh" if is_chinese(language) else "char" if is_unspaced(language) else "13a"


def tokenised_note(name: str, lines: Sequence[str]) -> str | None:
    """By sacreBLEU's own sign of tokenised text, which there needs 100 lines."""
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
    return float(
        bleu_metric(language).corpus_score(hypotheses, reference_streams(references)).score
    )

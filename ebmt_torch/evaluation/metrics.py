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


def bleu_metric(language: LanguageConfig) -> BLEU:
    """A script with no spaces is scored by characters, and others by lower-cased words."""
    tokenizer = "zh" if is_chinese(language.tag) else "char" if is_unspaced(language.tag) else "13a"
    return BLEU(tokenize=tokenizer, lowercase=tokenizer == "13a", force=True)


def corpus_bleu(
    hypotheses: Sequence[str], references: Sequence[Sequence[str]], language: LanguageConfig
) -> float:
    return float(
        bleu_metric(language).corpus_score(hypotheses, reference_streams(references)).score
    )


def text_statistics(
    hypotheses: Sequence[str], references: Sequence[Sequence[str]], language: LanguageConfig
) -> list[list[int]]:
    """Each hypothesis' BLEU statistics, in the order that `log_bleu` takes."""
    metric = bleu_metric(language)
    metric.effective_order = True  # only silences a warning: the counts do not depend on it
    scores = map(metric.sentence_score, hypotheses, references)
    return [[x.sys_len, x.ref_len, *x.counts, *x.totals] for x in scores]

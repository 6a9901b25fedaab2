"""Where relative clauses stand: read from columns or a treebank, or projected from English."""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from ebmt_torch.components.clauses.marks import DE, NOUN, PAUSE, VERB, Token, word_class
from ebmt_torch.io.formats.columns import Word, ancestors, is_conllu, parse_conllu
from ebmt_torch.io.formats.tagged import Span, read_tagged, spans_of
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.jieba_tags import guess_pos
from ebmt_torch.text.language import Language
from ebmt_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

Links = Sequence[tuple[int, int]]

_LONGEST_ANTECEDENT = 6  # words after 的
_LONGEST_RELATIVISER = 3  # target words between the antecedent and the body


@dataclass(frozen=True)
class Labelled:
    """Sentences of words with parts of speech, and the spans of the relative clauses in each."""

    sentences: list[list[Token]]
    spans: list[list[Span]]


def tag_words(sentence: Sentence) -> list[Token]:
    return [(w, guess_pos(s)) for w, s in zip(sentence.words, sentence.surfaces, strict=True)]


def spans_of_tree(tree: Sequence[Word]) -> list[Span]:
    """A verb's acl:relcl that ends in 的, through its head noun. Only the outermost count."""
    chains = [set(ancestors(tree, at)) for at in range(len(tree))]
    spans = []
    for at, word in enumerate(tree):
        if word.relation == "acl:relcl" and word.upos == "VERB" and word.head > at:
            below = [other for other, chain in enumerate(chains) if at in chain]
            if any(tree[other].form == DE for other in below):
                spans.append((below[0], word.head + 1))
    outermost: list[Span] = []
    for span in sorted(spans, key=lambda span: (span[0], -span[1])):
        if not outermost or span[0] >= outermost[-1][1]:
            outermost.append(span)
    return outermost


def is_tagged_file(lines: Sequence[str]) -> bool:
    """Whether most lines end in a tag of the B/I/O kind, right or wrong, and not in a sentence."""
    ends = [line.split()[-1] for line in lines[:200] if line.strip()]
    return 2 * sum(end[0] in "BIOES" and end[1:2] in ("", "-") for end in ends) > len(ends)


def read_labelled(lines: Sequence[str], name: str) -> tuple[Labelled, int]:
    """From CoNLL-U, or from columns that start with the word and end with its POS and B, I or O.

    Also the number of the POS column.
    """
    if is_conllu(lines):
        trees = parse_conllu(lines, name)
        words = [[(w.form, w.upos if w.xpos == "_" else w.xpos) for w in tree] for tree in trees]
        return Labelled(words, list(map(spans_of_tree, trees))), 1
    tagged = read_tagged(lines, name, 2, ("B", "I", "O"))
    words = [[(row[0], row[-1]) for row in table] for table in tagged.tables]
    return Labelled(words, list(map(spans_of, tagged.tags))), tagged.width - 1


def character_offsets(words: Sequence[str]) -> list[int]:
    return [0, *accumulate(len(word.replace(" ", "")) for word in words)]


def retokenize(labelled: Labelled, language: Language) -> Labelled:
    """The same clauses as raw text would give them. A span grows to the nearest word edges."""
    result = Labelled([], [])
    for tokens, spans in zip(labelled.sentences, labelled.spans, strict=True):
        words = [language.clean(word) for word, _ in tokens]
        sentence = language.tokenize("".join(words))
        old = character_offsets(words)
        new = character_offsets(sentence.surfaces)
        moved = [(bisect_right(new, old[a]) - 1, bisect_left(new, old[b])) for a, b in spans]
        result.sentences.append(tag_words(sentence))
        result.spans.append([(a, min(b, len(sentence))) for a, b in moved if a < len(sentence)])
    return result


def project(tokens: Sequence[Token], links: Links) -> list[Span]:
    """The stretches `body 的 antecedent` whose translation puts the antecedent before the body."""
    classes = [word_class(*token) for token in tokens]
    spans = list[Span]()
    targets: list[list[int]] = [[] for _ in tokens]
    for source, target in links:
        targets[source].append(target)
    for de in (at for at in reversed(range(len(tokens))) if classes[at] == DE):
        free_until = spans[0][0] if spans else len(tokens)
        span = _project_one(classes, targets, de) if de < free_until else None
        if span and span[1] <= free_until:
            spans.insert(0, span)
    return spans


def _project_one(classes: Sequence[str], targets: Sequence[list[int]], de: int) -> Span | None:
    """The widest span in which no word outside translates into the middle of either part."""
    best: tuple[int, int, int] | None = None
    for end in range(de + 2, min(de + 1 + _LONGEST_ANTECEDENT, len(classes)) + 1):
        if classes[end - 1] == PAUSE or (classes[end - 1] == VERB and end > de + 3):
            break
        antecedent = [at for row in targets[de + 1 : end] for at in row]
        if not targets[end - 1]:
            continue
        for start in reversed(range(de)):
            if classes[start] == PAUSE or any(at <= max(antecedent) for at in targets[start]):
                break
            body = [at for row in targets[start:de] for at in row]
            if not targets[start] or VERB not in classes[start:de]:
                continue
            outside = (at for row in (*targets[:start], *targets[end:]) for at in row)
            whole = not any(min(antecedent) < at < max(body) for at in outside)
            if whole and min(body) - max(antecedent) <= _LONGEST_RELATIVISER + 1:
                rank = (classes[end - 1] == NOUN, end - start, start)
                best = max(best or rank, rank)
    return None if best is None else (best[2], best[2] + best[1])


def projected_labels(sentences: Sequence[list[Token]], links: Ragged) -> Labelled:
    """Projection misses most clauses, so only a sample of the sentences without one is kept."""
    spans = list(map(project, sentences, unpacked_lists(links)))
    logger.info("Clauses projected from the translations: %d", sum(map(len, spans)))
    others = [n for n, row in enumerate(sentences) if not spans[n] and any(w == DE for w, _ in row)]
    rows = [number for number, found in enumerate(spans) if found]
    rows += others[:: max(1, len(others) // max(len(rows), 1))]
    return Labelled([sentences[n] for n in rows], [spans[n] for n in rows])

"""Where relative clauses stand: read from columns or a treebank, or projected from English.

These are the training labels of the tagger that finds Chinese relative clauses. A clause is a body,
的 and the antecedent, which is the noun that it describes. English puts the antecedent before the
body. So word links that cross in this way show a clause, which is called *projecting* it:

    妈妈 (mother)  写 (write)  的  书 (book)    ->    books that mother wrote

A `Token` is a word and its part of speech, and a `Span` is a start and an end. Files in columns tag
a clause's first word B, its other words I, and all else O.
"""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import NamedTuple

from ebmt_torch.components.clauses.marks import DE, NOUN, PAUSE, VERB, Token, word_class
from ebmt_torch.io.formats.columns import Word, ancestors, is_conllu, parse_conllu
from ebmt_torch.io.formats.tagged import Span, read_tagged, spans_of
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.jieba_tags import guess_pos
from ebmt_torch.text.language import Language
from ebmt_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

Links = Sequence[tuple[int, int]]  # each a source position and a target position

_LONGEST_ANTECEDENT = 6  # words after 的
_LONGEST_RELATIVISER = 3  # target words between the antecedent and the body


@dataclass(frozen=True)
class Labelled:
    """Sentences of words with parts of speech, and the spans of the relative clauses in each."""

    sentences: list[list[Token]]
    spans: list[list[Span]]


def tag_words(sentence: Sentence) -> list[Token]:
    """Each word with its part of speech, which is guessed from the word as it is written."""
    pairs = zip(sentence.words, sentence.surfaces, strict=True)
    return [(word, guess_pos(surface)) for word, surface in pairs]


def spans_of_tree(tree: Sequence[Word]) -> list[Span]:
    """The outermost relative clauses of a dependency tree, each up to the end of its antecedent.

    A clause hangs from a verb with the relation acl:relcl to a later word, and has a 的.
    """
    ancestor_sets = [set(ancestors(tree, place)) for place in range(len(tree))]
    spans = []
    for place, word in enumerate(tree):
        if word.relation == "acl:relcl" and word.upos == "VERB" and word.head > place:
            subtree = [other for other, above in enumerate(ancestor_sets) if place in above]
            if any(tree[other].form == DE for other in subtree):
                spans.append((subtree[0], word.head + 1))
    spans.sort(key=lambda span: (span[0], -span[1]))  # from the left, and the longest first
    outermost = []
    covered_until = 0
    for start, end in spans:
        if start >= covered_until:
            outermost.append((start, end))
            covered_until = end
    return outermost


def _looks_like_tag(field: str) -> bool:
    """Whether it is a tag such as B, O or I-NP."""
    return field[0] in "BIOES" and field[1:2] in ("", "-")


def is_tagged_file(lines: Sequence[str]) -> bool:
    """Whether most lines end in a tag of the B/I/O kind, right or wrong, and not in a sentence."""
    last_fields = [line.split()[-1] for line in lines[:200] if line.strip()]
    tag_count = sum(_looks_like_tag(field) for field in last_fields)
    return 2 * tag_count > len(last_fields)


def read_labelled(lines: Sequence[str], name: str) -> tuple[Labelled, int]:
    """The clauses of a file, and the number of its column with the parts of speech.

    It is CoNLL-U, or has columns that start with the word and end with its POS and B, I or O.
    """
    sentences = []
    if is_conllu(lines):
        trees = parse_conllu(lines, name)
        for tree in trees:
            sentences.append([(x.form, x.upos if x.xpos == "_" else x.xpos) for x in tree])
        return Labelled(sentences, [spans_of_tree(tree) for tree in trees]), 1
    tagged = read_tagged(lines, name, 2, ("B", "I", "O"))
    for table in tagged.tables:
        sentences.append([(row[0], row[-1]) for row in table])
    return Labelled(sentences, [spans_of(tags) for tags in tagged.tags]), tagged.width - 1


def character_offsets(words: Sequence[str]) -> list[int]:
    """Where each word starts in the text without spaces, and where the last one ends.

    >>> character_offsets(["妈妈", "写"])
    [0, 2, 3]
    """
    return [0, *accumulate(len(word.replace(" ", "")) for word in words)]


def retokenize(labelled: Labelled, language: Language) -> Labelled:
    """Cut the sentences again with our tokeniser. A span grows to the nearest word edges."""
    retokenized = Labelled([], [])
    for tokens, spans in zip(labelled.sentences, labelled.spans, strict=True):
        words = [language.clean(word) for word, _ in tokens]
        sentence = language.tokenize("".join(words))
        old_offsets = character_offsets(words)
        new_offsets = character_offsets(sentence.surfaces)
        new_spans = []
        for old_start, old_end in spans:
            start = bisect_right(new_offsets, old_offsets[old_start]) - 1
            end = bisect_left(new_offsets, old_offsets[old_end])
            if start < len(sentence):
                new_spans.append((start, min(end, len(sentence))))
        retokenized.sentences.append(tag_words(sentence))
        retokenized.spans.append(new_spans)
    return retokenized


def project(tokens: Sequence[Token], links: Links) -> list[Span]:
    """The stretches `body 的 antecedent` whose translation puts the antecedent before the body.

    >>> tokens = [("妈妈", "n"), ("写", "v"), ("的", "uj"), ("书", "n")]
    >>> project(tokens, [(0, 2), (1, 3), (3, 0)])  # books that mother wrote
    [(0, 4)]
    """
    classes = [word_class(word, pos) for word, pos in tokens]
    targets: list[list[int]] = [[] for _ in tokens]  # the positions that each word links to
    for source, target in links:
        targets[source].append(target)
    spans: list[Span] = []
    free_until = len(tokens)  # where the last clause that was taken starts
    for de in reversed(range(len(tokens))):
        if classes[de] != DE or de >= free_until:
            continue
        span = _project_one(classes, targets, de)
        if span is None:
            continue
        start, end = span
        if end <= free_until:
            spans.insert(0, span)
            free_until = start
    return spans


class _Projection(NamedTuple):
    """A span that could be the clause of some 的. Of two, the greater tuple is the better."""

    ends_in_noun: bool
    width: int
    start: int


def _project_one(classes: Sequence[str], targets: Sequence[list[int]], de: int) -> Span | None:
    """The best span around this 的 that the links show to be a clause, if there is one.

    Its body has a verb, and is translated soon after its antecedent. No word from outside the span
    is translated in the middle of those two.
    """
    projections = []
    last_end = min(de + 1 + _LONGEST_ANTECEDENT, len(classes))
    for end in range(de + 2, last_end + 1):
        last_class = classes[end - 1]
        if last_class == PAUSE or (last_class == VERB and end > de + 3):
            break
        if not targets[end - 1]:
            continue
        antecedent = list(chain.from_iterable(targets[de + 1 : end]))
        antecedent_first = min(antecedent)
        antecedent_last = max(antecedent)
        for start in reversed(range(de)):
            is_translated_early = any(target <= antecedent_last for target in targets[start])
            if classes[start] == PAUSE or is_translated_early:
                break
            if not targets[start] or VERB not in classes[start:de]:
                continue
            body = list(chain.from_iterable(targets[start:de]))
            body_last = max(body)
            outside = chain.from_iterable([*targets[:start], *targets[end:]])
            is_interrupted = any(antecedent_first < target < body_last for target in outside)
            words_between = min(body) - antecedent_last - 1
            if not is_interrupted and words_between <= _LONGEST_RELATIVISER:
                projections.append(_Projection(last_class == NOUN, end - start, start))
    if not projections:
        return None
    best = max(projections)
    return best.start, best.start + best.width


def projected_labels(sentences: Sequence[list[Token]], links: Ragged) -> Labelled:
    """The sentences in which a clause is projected, and about as many others that have a 的.

    Projection misses most clauses, so keeping all the others would teach a tagger to find none.
    """
    spans = list(map(project, sentences, unpacked_lists(links)))
    logger.info("Clauses projected from the translations: %d", sum(map(len, spans)))
    with_clause = []
    without_clause = []
    for row, tokens in enumerate(sentences):
        if spans[row]:
            with_clause.append(row)
        elif any(word == DE for word, _ in tokens):
            without_clause.append(row)
    stride = max(1, len(without_clause) // max(len(with_clause), 1))
    rows = with_clause + without_clause[::stride]
    return Labelled([sentences[row] for row in rows], [spans[row] for row in rows])

"""Everyday sentences with a modifier put before a noun, as few of them have a relative clause.

From 他吃了饺子 and 妈妈包饺子 comes 他吃了妈妈包的饺子. The teacher then labels what is made.
"""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from recipes.clause_analyses import Analysis, Treebank

_OBJECT = ("obj", "dobj")  # as the two versions of Universal Dependencies name it


@dataclass(frozen=True)
class Noun:
    """A subject or an object, with the verb or the other predicate that it belongs to."""

    word: str
    before: str  # the rest of its sentence
    after: str
    is_common: bool  # not a pronoun or a name
    is_object: bool
    verb: str  # empty if its head is no verb
    verb_phrase: str  # all from the end of a subject, or the start of the verb, through the object


def _nouns(analysis: Analysis, treebank: Treebank) -> Iterator[Noun]:
    text = analysis.text
    tag_names = list(treebank.parts_of_speech)
    relation_names = list(treebank.relations)
    tags = [tag_names[number] for number in analysis.part_of_speech]
    edges = [place for place, (_, starts_word) in enumerate(tags) if starts_word or not place]
    words = list(pairwise([*edges, len(text)]))
    start_by_end = {end: start for start, end in words}
    subject_ends = {}  # by the end of their verb
    for start, end in words:
        tag = tags[start][0]
        relation = relation_names[analysis.relation[end - 1]]
        verb_end = analysis.head[end - 1] + 1
        if tag not in ("NN", "NNP", "PRP") or verb_end not in start_by_end:
            continue
        verb_start = start_by_end[verb_end]
        verb = text[verb_start:verb_end] if tags[verb_start][0] == "VV" else ""
        around = text[start:end], text[:start], text[end:], tag == "NN"
        if relation == "nsubj":
            subject_ends[verb_end] = end
            yield Noun(*around, False, verb, "")
        elif relation in _OBJECT:
            phrase = text[subject_ends.get(verb_end, verb_start) : end]
            yield Noun(*around, True, verb, phrase.replace("了", ""))


def with_modifiers(
    analyses: Sequence[Analysis], treebank: Treebank, count: int, chance: random.Random
) -> list[str]:
    """Half get a clause that lacks its object, a quarter one without a subject, the rest none."""
    nouns = [noun for analysis in analyses for noun in _nouns(analysis, treebank)]
    subjects = [noun for noun in nouns if not noun.is_object]
    agents = [noun for noun in subjects if noun.verb]
    common_agents = [noun.word for noun in agents if noun.is_common]
    actions = [noun for noun in nouns if noun.is_object and noun.verb and noun.is_common]
    if not actions or not common_agents:
        return []
    uses = defaultdict(list)
    for noun in nouns:
        uses[noun.word].append(noun)
    # Each verb is as likely as any other, as the rare ones are those that the student misses.
    by_verb = defaultdict(list)
    for action in actions:
        by_verb[action.verb].append(action)
    verbs = list(by_verb)
    sentences = []
    for _ in range(count):
        action = chance.choice(by_verb[chance.choice(verbs)] if chance.random() < 0.5 else actions)
        person = chance.choice([chance.choice(agents).word, chance.choice(common_agents)])
        place = chance.choice(uses[action.word] if chance.random() < 0.7 else subjects)
        kind = chance.randrange(4)
        if kind < 2:
            phrase = f"{person}{action.verb}的{action.word}"
        elif kind == 2:
            place = chance.choice(nouns)
            phrase = f"{action.verb_phrase}的{chance.choice(common_agents)}"
        else:
            phrase = f"{person}的{action.word}"
        sentences.append(place.before + phrase + place.after)
    return sentences

"""A small Chinese-English corpus with relative clauses, written for the tests."""

from itertools import product

PEOPLE = {"妈妈": "mother", "老师": "teachers", "我们": "we", "他们": "they"}
VERBS = {"喜欢": "liked", "需要": "needed", "买": "bought"}
THINGS = {"咖啡": "coffee", "书": "books", "苹果": "apples"}
UNSEEN = [
    ("我们需要妈妈买的苹果。", "We needed the apples that mother bought."),
    ("他们喜欢老师需要的书。", "They liked the books that teachers needed."),
]


def chinese_pairs():
    pairs = []
    for person, verb, thing in product(PEOPLE, VERBS, THINGS):
        start = f"{PEOPLE[person].title()} {VERBS[verb]}"
        pairs.append((f"{person}{verb}{thing}。", f"{start} {THINGS[thing]}."))
        for other, action in list(product(PEOPLE, VERBS))[len(pairs) % 2 :: 2]:
            clause = f"the {THINGS[thing]} that {PEOPLE[other]} {VERBS[action]}"
            pairs.append((f"{person}{verb}{other}{action}的{thing}。", f"{start} {clause}."))
    return [pair for pair in pairs if pair not in UNSEEN]


def clause_columns():
    """Word, part of speech and B/I/O tag."""
    lines = []
    for person, verb, action, thing in product(PEOPLE, VERBS, VERBS, THINGS):
        start = [f"{person}\tPRP\tO", f"{verb}\tVV\tO"]
        clause = ["妈妈\tNN\tB", f"{action}\tVV\tI", "的\tDEC\tI", f"{thing}\tNN\tI"]
        possessed = ["妈妈\tNN\tO", "的\tDEC\tO", f"{thing}\tNN\tO"]
        lines += [*start, *clause, "。\t.\tO", "", *start, *possessed, "。\t.\tO", ""]
    return lines

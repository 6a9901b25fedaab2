"""A small Japanese-Chinese corpus in three voices, written for the tests."""

from itertools import product

PEOPLE = {"私": "我", "彼": "他", "先生": "老师", "母": "妈妈"}
THINGS = {"パン": "面包", "魚": "鱼", "肉": "肉", "野菜": "蔬菜"}
VERBS = [
    ("食べた", "食べられた", "食べられますか", "吃"),
    ("買った", "買われた", "買えますか", "买"),
    ("捨てた", "捨てられた", "捨てられますか", "扔"),
]
UNSEEN = [("魚は母に食べられた。", "鱼被妈妈吃了。"), ("彼は肉が食べられますか。", "他能吃肉吗？")]


def voiced_pairs():
    """Japanese, Chinese and the voice."""
    rows = []
    for (who, shei), (what, shenme), (plain, passive, able, verb) in product(
        PEOPLE.items(), THINGS.items(), VERBS
    ):
        rows.append((f"{who}は{what}を{plain}。", f"{shei}{verb}了{shenme}。", "other"))
        rows.append((f"{what}は{who}に{passive}。", f"{shenme}被{shei}{verb}了。", "passive"))
        rows.append((f"{who}は{what}が{able}。", f"{shei}能{verb}{shenme}吗？", "potential"))
    return [row for row in rows if row[:2] not in UNSEEN]


def japanese_pairs():
    return [row[:2] for row in voiced_pairs()]


def voice_labels():
    return [row[::2] for row in voiced_pairs()]

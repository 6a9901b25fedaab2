"""Who a Japanese noun phrase is about. One honours a teacher, but never oneself.

This helps the voice classifier, as the suffix れる may mark the passive or only show respect. A
`Chunk` is the morphemes of a content word with its particles. 私は ("I") is about the SPEAKER,
先生が ("the teacher") about someone RESPECTED, 彼に ("by him") about a PERSON, and 本を ("a book")
about a THING.
"""

from ebmt_torch.components.voice.morphemes import Chunk

SPEAKER = "speaker"
RESPECTED = "respected"
PERSON = "person"
THING = "thing"

# The words are in Sudachi's normal spelling, in which the polite prefixes お and ご are 御.
_SPEAKERS = frozenset(["私", "僕", "俺", "我々", "わたし", "あたし", "自分"])
_TITLES = {
    *("様", "さん", "氏", "殿", "先生", "教授", "博士", "先輩", "社長", "会長", "部長"),
    *("課長", "校長", "市長", "知事", "大臣", "首相", "総理", "陛下", "殿下", "天皇"),
    *("皇后", "夫人", "貴方", "どなた"),
}
_PERSONS = {
    *("彼", "彼女", "君", "御前", "誰", "皆", "人", "人々", "者", "方", "達", "等", "父"),
    *("母", "兄", "姉", "弟", "妹", "妻", "夫", "親", "両親", "子", "子供", "息子", "娘"),
    *("友達", "友人", "生徒", "学生", "少年", "少女", "男", "女", "男性", "女性", "医者"),
    *("警察", "警官", "泥棒", "上司", "客", "家族", "主人", "皆様"),
}


def referent(chunk: Chunk) -> str:
    """Whether a noun's chunk is about the SPEAKER, someone RESPECTED, another PERSON or a THING."""
    words = {word.normal for word in chunk}
    if words & _SPEAKERS:
        return SPEAKER
    is_person = bool(words & _PERSONS) or any(word.is_personal_name for word in chunk)
    # The prefix shows respect in ご両親, "your parents", but not in お酒, "alcohol".
    if words & _TITLES or (is_person and "御" in words):
        return RESPECTED
    return PERSON if is_person else THING

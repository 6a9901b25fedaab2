import pytest

from ebmt_torch import EbmtError
from ebmt_torch.components.voice.features import CaseFrame, root_features, weak_label
from ebmt_torch.components.voice.frames import ginza_frames, read_frames
from ebmt_torch.components.voice.honorifics import honorific
from ebmt_torch.components.voice.morphemes import analyse, guess_frame
from ebmt_torch.io import pipelines
from ebmt_torch.io.files import read_lines

TEXT = "私の財布は泥棒に盗まれた。"
WORDS = "私 3 nmod|の 1 case|財布 7 nsubj|は 3 case|泥棒 7 obl|に 5 case"
WORDS += "|盗ま 0 root|れた 7 aux|。 7 punct"
CONLLU = [
    "\t".join([str(number), form, "_", "_", "_", "_", head, relation, "_", "_"])
    for number, (form, head, relation) in enumerate(map(str.split, WORDS.split("|")), 1)
]
KNP = [
    "# S-ID:1",
    "* 1D",
    "+ 1D",
    "私 x",
    "の x",
    "* 3D",
    "財布 x",
    "は x",
    "* 3D",
    "泥棒 x",
    "に x",
]
KNP += ["* -1D", "盗ま x", "れた x", "。 x", "EOS"]
PARSERS = {
    "conllu": lambda: read_frames(["# text", *CONLLU], "f")[0][1],
    "knp": lambda: read_frames(KNP, "f")[0][1],
    "ginza": lambda: ginza_frames([TEXT])[0],
    "rules": lambda: guess_frame(analyse(TEXT)),
}


@pytest.mark.parametrize("parser", PARSERS)
def test_every_parser_gives_the_root_chunk_and_its_dependents(parser):
    frame = CaseFrame.of(TEXT, PARSERS[parser]())
    root, *rest = ("".join(word.surface for word in x) for x in (frame.root, *frame.dependents))
    assert (root, set(rest)) == ("盗まれた", {"財布は", "泥棒に"})


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (KNP[:-1], "line 15: the last sentence has no EOS"),
        (["* 0D", "私 x", "EOS"], "line 3: a chunk does not depend on a later one"),
        ([*CONLLU[:2], "3\tx"], "line 3: 2 columns"),
        (CONLLU[:3], "line 3: not a CoNLL-U word"),
        ([line.replace("0\troot", "8\troot") for line in CONLLU], "cycle"),
    ],
)
def test_a_broken_parse_is_refused_with_its_line(lines, message):
    with pytest.raises(EbmtError, match=message):
        read_frames(lines, "f")


@pytest.mark.parametrize(
    "name", ["formats/knp/sample.knp", "data/treebanks/ja_gsd-ud-dev.200.conllu"]
)
def test_public_parses(shared, name):
    frames = read_frames(read_lines(shared / name), name)
    assert frames
    assert all(CaseFrame.of(text, frame) for text, frame in frames)


def test_a_missing_parser_names_the_install_command(monkeypatch):
    pipelines._pipeline.cache_clear()
    monkeypatch.setattr(pipelines, "is_installed", lambda _: False)
    with pytest.raises(EbmtError, match=r"pip install 'ebmt-torch\[ja\]'"):
        ginza_frames([TEXT])


@pytest.mark.parametrize(
    ("japanese", "chinese", "label"),
    [
        (TEXT, "小偷偷了我的钱包。", "passive"),
        ("漢字が読める。", "认识汉字。", "potential"),
        ("運転することができない。", "不开车。", "potential"),
        ("魚が食べられた。", "鱼被吃了。", "passive"),
        ("魚が食べられた。", "能吃鱼了。", "potential"),
        ("魚が食べられた。", "鱼吃了。", None),
        ("盗まれた財布を見つけた。", "找到了被偷的钱包。", "other"),
        ("行かなければいけない。", "不能不去。", "other"),
        ("一人では生きていけない。", "一个人活不下去。", "potential"),
        ("それは信じられない。", "无法相信。", "potential"),
        ("立っていられなかった。", "站不住。", "potential"),
        ("全部は持ちきれない。", "拿不完。", "potential"),
        ("見られたくなかった。", "不想让人看见。", "passive"),
        ("誰でも読めるわけではない。", "不是谁都能读。", "potential"),
    ],
)
def test_weak_labels(japanese, chinese, label):
    assert weak_label(frame_of(japanese), [chinese]) == label


def frame_of(text):
    return CaseFrame.of(text, guess_frame(analyse(text)))


@pytest.mark.parametrize(
    ("text", "signs"),
    [
        ("昔のことが思い出される。", {"spontaneous"}),
        ("彼は正直だと思われている。", set()),
        ("先生は東京へ行かれた。", {"no passive"}),
        (TEXT, set()),
    ],
)
def test_signs_that_the_suffix_is_not_passive(text, signs):
    names = {x.rsplit(" ", 1)[0] for x in root_features(frame_of(text), "full")}
    assert names & {"spontaneous", "no passive"} == signs


@pytest.mark.parametrize(
    ("text", "made"),
    [
        ("先生は本を読みました。", "先生は本を読まれました。"),
        ("何を読んだんですか？", "何を読まれたんですか？"),
        ("明日出発するんですか？", "明日出発されるんですか？"),
        ("何時に起きますか？", "何時に起きられますか？"),
        ("先生は本を読んだ。", None),
        ("私は本を読みました。", None),
        ("本が読めます。", None),
    ],
)
def test_made_up_honorifics(text, made):
    assert honorific(text, frame_of(text)) == made

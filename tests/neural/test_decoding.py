import copy

import pytest
import torch

from ebmt_torch import EbmtError, Translation
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.neural import ExampleLogitsProcessor, Reranker, augment
from tests.devices import Watcher
from tests.toy import UNSEEN, toy_pairs


@pytest.mark.parametrize("beams", [1, 3])
def test_an_untrained_network_is_led_by_each_sources_own_examples(
    word_model, tokenizer, network, beams
):
    pairs = [("I like tea.", "我喜欢茶。"), ("They found water today.", "他们今天找到水。")]
    sources = [source for source, _ in pairs]
    guide = ExampleLogitsProcessor(word_model, tokenizer, 5.0, 0.0, examples=1).prepare(sources)
    batch = tokenizer(sources, return_tensors="pt", padding=True)
    first = torch.tensor([[3, tokenizer(text_target=y)["input_ids"][0]] for _, y in pairs])
    found = network.generate(
        **batch, decoder_input_ids=first, num_beams=beams, logits_processor=[guide], max_length=20
    )
    assert tokenizer.batch_decode(found, skip_special_tokens=True) == [y for _, y in pairs]


def test_the_translation_of_a_mismatch_gets_no_reward_and_a_collocate_does(word_model, tokenizer):
    def rewards(written, *weights):
        guide = ExampleLogitsProcessor(word_model, tokenizer, *weights).prepare(["We need Zed."])
        ids = torch.tensor([[3, *tokenizer.convert_tokens_to_ids(written)]], device="cpu")
        scores = guide(ids, torch.zeros(1, len(tokenizer), device="cpu"))[0]
        return {tokenizer.convert_ids_to_tokens(n) for n in scores.nonzero()[:, 0].tolist()}

    with torch.device("meta"), Watcher():
        assert "需要" in rewards([], 1, 0)
        assert not {"茶", "书", "水"} & rewards([], 1, 0)
        assert "需要" not in rewards(["需要"], 1, 1)
        assert "咖啡" in rewards(["需要"], 0, 1)
    with pytest.raises(EbmtError, match="prepare"):
        ExampleLogitsProcessor(word_model, tokenizer)(torch.zeros(1, 1), torch.zeros(1, 1))


def test_augmentation_leaves_out_a_sentences_own_pair(word_model):
    sources, targets = map(list, zip(*toy_pairs(), strict=True))
    assert augment(word_model, sources[:1]) == [f"{sources[0]} @@@ {targets[0]}"]
    for line, *pair in zip(augment(word_model, sources, targets, 2), sources, targets, strict=True):
        source, *matches = line.split(" @@@ ")
        assert (source, len(set(matches))) == (pair[0], 2)
        assert pair[1] not in matches
    assert augment(word_model, ["Zed Zed Zed", ""]) == ["Zed Zed Zed", ""]


def test_tuning_learns_to_overrule_a_bad_score(word_model):
    def lists(pairs):
        return [
            [Translation(y[::-1], -1), Translation(y[:2], -2), Translation(y, -3)] for _, y in pairs
        ]

    dev, reranker = toy_pairs()[:60], Reranker(word_model)
    sources = [x for x, _ in UNSEEN] + ["", "a"]
    test = [*lists(UNSEEN), [Translation("")], []]
    assert reranker(sources, test)[0][0].text == UNSEEN[0][1][::-1]
    with torch.device("meta"), Watcher():
        reranker.tune([x for x, _ in dev], lists(dev), [[y] for _, y in dev])
        ranked = reranker(sources, test)
    assert [[x.text for x in options[:1]] for options in ranked] == [[y] for _, y in UNSEEN] + [
        [""],
        [],
    ]


def test_t5_follows_the_memory_with_or_without_its_prefix(french_model, t5_small):
    model = copy.deepcopy(french_model)
    model.add(["The house is small."], ["La cabane est petite."])
    network, tokenizer = Pinned.of(t5_small).open()
    source, guide = (
        "The house is small.",
        ExampleLogitsProcessor(model, tokenizer, 6, 0, 1),
    )
    prompt = f"translate English to French: {source}"

    def translate(*processors):
        batch = tokenizer([prompt], return_tensors="pt")
        found = network.generate(**batch, logits_processor=list(processors), max_length=12)
        return tokenizer.decode(found[0], skip_special_tokens=True)

    assert "maison" in translate()
    for line in (source, prompt):
        assert translate(guide.prepare([line])) == "La cabane est petite."


def test_a_prompt_does_not_count_as_written(word_model, tokenizer):
    guide = ExampleLogitsProcessor(word_model, tokenizer, 1, 0).prepare(["We need tea."])
    prompt = [3, tokenizer.encoder["需要"], *tokenizer("We need tea.")["input_ids"][:-1]]
    need, scores = prompt[1], torch.zeros(1, len(tokenizer))
    assert guide(torch.tensor([prompt]), scores)[0, need] > 0
    assert guide(torch.tensor([[*prompt, need]]), scores)[0, need] == 0

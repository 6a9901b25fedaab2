from itertools import pairwise

import pytest
import torch
import transformers
from hypothesis import given, strategies

from ebmt_torch import Aligner, EbmtError
from ebmt_torch.models.alignment.hints import link_probs, read_hints, similarity_hints
from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder, windows
from ebmt_torch.models.tagging.reader import Reader
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.sentence import Sentence
from tests.networks import saved_encoder
from tests.toy import ragged


def opened(folder, kind="Bert", **settings):
    encoder = TextEncoder(EncoderConfig(encoder=saved_encoder(folder, "abc我们", kind), **settings))
    encoder.prepare()
    return encoder


def vectors(values, *lengths):
    return Ragged.from_lengths(values, torch.tensor(lengths))


@pytest.fixture(autouse=True)
def in_float32(monkeypatch):
    monkeypatch.setattr(
        "ebmt_torch.models.pretrained.encoder.fastest_dtype", lambda _: torch.float32
    )


@given(strategies.integers(0, 200), strategies.integers(1, 40))
def test_each_subword_has_one_window_and_context_on_both_sides(length, size):
    found = windows(length, size)
    assert [x for _, low, high in found for x in range(low, high)] == list(range(length))
    assert all(start <= low and high <= start + size for start, low, high in found)
    for (before, _, cut), (after, *_) in pairwise(found):
        assert min(before + size - cut, cut - after) >= size // 8


def test_a_token_has_the_mean_state_of_its_subwords_in_the_chosen_layer(tmp_path):
    found = opened(tmp_path)([Sentence.of_words(x) for x in (["c"], [], ["ab", "", "我们", "c"])])
    assert found.lengths.tolist() == [1, 0, 4]
    model, tokenizer = (
        x.from_pretrained(tmp_path) for x in (transformers.AutoModel, transformers.AutoTokenizer)
    )
    rows = model(
        **tokenizer("ab我们c", return_tensors="pt"), output_hidden_states=True
    ).hidden_states[2][0]
    expected = [rows[1:3].mean(0), 0 * rows[0], rows[3:5].mean(0), rows[5]]
    torch.testing.assert_close(found.values[1:], torch.stack(expected))


@pytest.mark.parametrize("kind", ["Bert", "XLMRoberta", "T5"])
def test_a_text_longer_than_the_window_is_read_in_parts(tmp_path, kind):
    encoder, words = opened(tmp_path, kind), list("abccbab" * 20)
    size = encoder._network().size
    whole, first, last = (
        encoder([Sentence.of_words(x)]).values for x in (words, words[:size], words[-size:])
    )
    assert len(whole) == len(words) > 4 * size
    torch.testing.assert_close(whole[:10], first[:10], atol=1e-4, rtol=0)
    torch.testing.assert_close(whole[-10:], last[-10:], atol=1e-4, rtol=0)
    assert encoder([]).values.shape == (0, 16)


def test_training_through_one_encoder_leaves_a_frozen_one_alone(tmp_path):
    text = [Sentence.of_words(["ab", "c"])]
    frozen, tuned = (
        opened(tmp_path),
        opened(tmp_path, encoder_epochs=20, encoder_learning_rate=0.02),
    )
    before = frozen(text).values
    tuned.train_through([2], lambda _: tuned(text).values[:, 0].sum())
    assert tuned(text).values[:, 0].sum() < before[:, 0].sum() - 1
    assert torch.equal(frozen(text).values, before)
    assert not any("word_embeddings" in name for name in tuned.tuned.sizes)


def test_a_layer_that_the_encoder_lacks_is_refused(tmp_path):
    with pytest.raises(EbmtError, match=r"encoder_layer is 4, but .* has 3 layers"):
        opened(tmp_path, encoder_layer=4)


def test_the_reader_ignores_padding_and_has_right_gradients():
    reader, states, tags = Reader(3), torch.randn(7, 4), torch.arange(-3, 4)
    reader.initialize(states)
    together = reader(vectors(states, 2, 5), tags)
    torch.testing.assert_close(together[0, :2], reader(vectors(states[:2], 2), tags[:2])[0])
    reader.double()
    states = states.double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: reader(vectors(x, 2, 5), tags), [states], fast_mode=True
    )


def test_similar_states_decide_links_that_the_counts_leave_open():
    source, target, order = ragged([[1, 2, 3], [4]]), ragged([[5, 6, 7], [8]]), [2, 1, 0, 3]
    sure = ragged([[-1, -1, -1], [0]])
    hints = similarity_hints(vectors(torch.eye(4), 3, 1), vectors(torch.eye(4)[order], 3, 1), sure)
    assert torch.stack(read_hints(hints)[:2]).tolist() == [[0, 1, 2, 3], [2, 1, 0, 0]]
    for given_hints, columns in ((sure, [0, 1, 2]), (hints, [2, 1, 0])):
        (aligner := Aligner()).fit(source, target, given_hints)
        links = aligner.align(source, target, given_hints).tolist()[0]
        assert links == [i << 32 | j for i, j in enumerate(columns)]


def test_the_chances_of_links_have_right_gradients():
    states = [torch.randn(5, 3, dtype=torch.double, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(
        lambda x, y: link_probs(vectors(x, 2, 3), vectors(y, 4, 1)), states
    )

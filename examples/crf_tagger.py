"""A small tagger: a BiLSTM with a CRF on top.

python examples/crf_tagger.py train.txt test.txt

A line of a file has a word first and its BIO tag last. An empty line ends a sentence.
"""

import random
import sys
from pathlib import Path

import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from ebmt_torch import CRF

PADDING = 0
UNKNOWN = 1
WIDTH = 64
SENTENCES_PER_BATCH = 32
WORD_DROPOUT = 0.05  # so that the tagger learns what to do with an unknown word


class Tagger(nn.Module):
    def __init__(self, vocabulary_size, labels):
        super().__init__()
        self.embedding = nn.Embedding(vocabulary_size, WIDTH)
        self.lstm = nn.LSTM(WIDTH, WIDTH, batch_first=True, bidirectional=True)
        self.output = nn.Linear(2 * WIDTH, len(labels))
        self.crf = CRF.for_spans(labels)  # it never gives I-NP after O

    def emissions(self, ids):
        lengths = (ids != PADDING).sum(1).cpu()
        packed = pack_padded_sequence(self.embedding(ids), lengths, True, enforce_sorted=False)
        states, _ = pad_packed_sequence(self.lstm(packed)[0], batch_first=True)  # [B, T, 2 * WIDTH]
        return self.output(states)  # [B, T, labels]

    def forward(self, ids, tags):
        return self.crf(self.emissions(ids), tags, mask=ids != PADDING)

    def predict(self, ids):
        return self.crf.decode(self.emissions(ids), mask=ids != PADDING)


def read_sentences(path):
    """Each is a list of pairs of a word and its tag."""
    sentences = []
    for block in Path(path).read_text("utf-8").split("\n\n"):
        rows = [line.split() for line in block.splitlines() if line.strip()]
        if rows:
            sentences.append([(row[0].lower(), row[-1]) for row in rows])
    return sentences


def as_tensors(sentences, word_ids, labels):
    ids = []
    tags = []
    for sentence in sentences:
        ids.append(torch.tensor([word_ids.get(word, UNKNOWN) for word, _ in sentence]))
        tags.append(torch.tensor([labels.index(tag) for _, tag in sentence]))
    return pad_sequence(ids, True, PADDING), pad_sequence(tags, True, -100)


def main(train_file, test_file, epochs=3):
    train = read_sentences(train_file)
    test = read_sentences(test_file)
    words = sorted({word for sentence in train for word, _ in sentence})
    word_ids = {word: number for number, word in enumerate(words, UNKNOWN + 1)}
    labels = sorted({tag for sentence in train + test for _, tag in sentence})

    tagger = Tagger(len(words) + 2, labels)
    optimizer = torch.optim.Adam(tagger.parameters(), lr=0.01)
    for _ in range(int(epochs)):
        random.shuffle(train)
        for start in range(0, len(train), SENTENCES_PER_BATCH):
            ids, tags = as_tensors(train[start : start + SENTENCES_PER_BATCH], word_ids, labels)
            is_dropped = (torch.rand(ids.shape) < WORD_DROPOUT) & (ids != PADDING)
            optimizer.zero_grad()
            tagger(ids.masked_fill(is_dropped, UNKNOWN), tags).backward()
            optimizer.step()

    ids, tags = as_tensors(test, word_ids, labels)
    is_right = tagger.predict(ids) == tags
    accuracy = is_right[ids != PADDING].float().mean().item()
    print(f"{accuracy:.1%} of the test set's tags are right")
    return accuracy


if __name__ == "__main__":
    main(*sys.argv[1:])

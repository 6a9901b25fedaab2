"""Training a small Marian Transformer for a fixed amount of CPU time."""

import io
import json
import logging
import random
import time
from contextlib import nullcontext

import sentencepiece
import torch
from transformers import MarianConfig, MarianMTModel, MarianTokenizer

SEPARATOR = "@@@"
TOKENS_PER_STEP = 900


def new_tokenizer(lines, folder, size=6000):
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines),
        model_writer=model,
        vocab_size=size,
        hard_vocab_limit=False,
        character_coverage=0.9998,
        normalization_rule_name="identity",
        user_defined_symbols=[SEPARATOR],
        pad_id=3,
        num_threads=1,
        minloglevel=2,
    )
    pieces = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "pieces.spm").write_bytes(model.getvalue())
    vocabulary = {pieces.id_to_piece(number): number for number in range(len(pieces))}
    (folder / "pieces.json").write_text(json.dumps(vocabulary))
    return MarianTokenizer(*(str(folder / f"pieces.{end}") for end in ("spm", "spm", "json")))


def new_network(tokenizer, width=128, layers=2, heads=4):
    sizes = {"layers": layers, "attention_heads": heads, "ffn_dim": 4 * width}
    config = MarianConfig(
        vocab_size=len(tokenizer),
        decoder_vocab_size=len(tokenizer),
        d_model=width,
        **{f"{side}_{key}": x for key, x in sizes.items() for side in ("encoder", "decoder")},
        activation_function="relu",
        scale_embedding=True,
        init_std=0.04,
        pad_token_id=tokenizer.pad_token_id,
        decoder_start_token_id=tokenizer.pad_token_id,
        eos_token_id=tokenizer.eos_token_id,
        forced_eos_token_id=tokenizer.eos_token_id,
    )
    return MarianMTModel(config)


def by_length(pairs, tokenizer):
    """Batches of pairs of about equal length, so that little is padding."""
    encoded = tokenizer([x for x, _ in pairs], text_target=[y for _, y in pairs])
    sizes = [(len(y), len(x)) for x, y in zip(encoded.input_ids, encoded.labels, strict=True)]
    batches = [[]]
    # Coarse lengths keep each batch mixed.
    for row in sorted(
        range(len(pairs)), key=lambda n: (sizes[n][0] // 2, sizes[n][1] // 3, random.random())
    ):
        if len(batches[-1]) * sizes[row][0] >= TOKENS_PER_STEP:
            batches.append([])
        batches[-1].append(pairs[row])
    return batches


@torch.enable_grad()
def train(network, bias, batches, minutes, learning_rate):
    """The learning rate follows the share of the time that is spent. Returns the epochs done."""
    groups = [{"params": network.parameters(), "peak": learning_rate}]
    if bias:
        groups.append({"params": bias.parameters(), "peak": 10 * learning_rate})
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=True)
    clock = time.process_time if network.device.type == "cpu" else time.perf_counter
    start, steps, losses = clock(), 0, []
    network.train()
    while (spent := clock() - start) < 60 * minutes:
        if steps % len(batches) == 0:
            random.shuffle(batches)
        batch = {k: v.to(network.device) for k, v in batches[steps % len(batches)].items()}
        share = spent / 60 / minutes
        for group in optimizer.param_groups:
            group["lr"] = group["peak"] * min(share / 0.06, 1 - share)
        with bias(batch["collocations"]) if bias else nullcontext():
            logits = network(
                input_ids=batch["input_ids"],
                attention_mask=batch["attention_mask"],
                decoder_input_ids=network.prepare_decoder_input_ids_from_labels(batch["labels"]),
                use_cache=False,
            ).logits
        loss = torch.nn.functional.cross_entropy(
            logits.flatten(0, 1), batch["labels"].flatten(), label_smoothing=0.1
        )
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        steps += 1
        losses.append(loss.item())
        if steps % len(batches) == 0:
            logging.info("%.0f s: loss %.3f", spent, sum(losses) / len(losses))
            losses = []
    network.eval()
    return steps / len(batches)

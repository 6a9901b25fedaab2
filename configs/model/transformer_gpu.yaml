# model=transformer with the sizes and the optimiser of fairseq's recipe for IWSLT14 (Ott et al., 2019).
defaults:
  - transformer
  - _self_

scratch:
  width: 512
  layers: 6
  dropout: 0.3
  subwords: 10000
  swaps: 0.0
  word_dropout: 0.0
  subword_dropout: 0.0
  sampled_softmax: false
finetune: {steps: 50000, epochs: 60, optimizer: adam, learning_rate: 0.0005, weight_decay: 0.0001, batch_tokens: 8192}

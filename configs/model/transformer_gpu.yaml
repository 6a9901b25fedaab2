# model=transformer at a size that suits a GPU.
defaults:
  - transformer
  - _self_

scratch: {width: 256, layers: 3, dropout: 0.3}
finetune: {steps: 5000, epochs: 50, learning_rate: 0.005, batch_tokens: 12000}

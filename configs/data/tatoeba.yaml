# The demo corpus, English to Chinese. Setting data.train replaces all of it.
defaults:
  - /schema/data@_here_: data

demo: tatoeba

"""A measure for `ebmt report`: does the Chinese mark the voice just where a reference does?"""

import ebmt_torch
from ebmt_torch.components.voice.features import chinese_marks


@ebmt_torch.register_measure("marked_alike")
def marked_alike(sources, translations, references):
    pairs = zip(translations, references, strict=True)
    return [100 * (chinese_marks(text) in map(chinese_marks, wanted)) for text, wanted in pairs]

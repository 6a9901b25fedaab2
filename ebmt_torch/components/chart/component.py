"""The component `chart`, which builds the search graph of hierarchical translation.

The other components offer *options*: ways to translate a span of the input, perhaps with gaps. The
chart fills each gap with the options for that shorter span, and *glues* what is left together in
source order.

For "the red car", the option "X car / voiture X" and the option "red / rouge" give "voiture rouge",
and glue puts "la" before that. The result is a *forest*: a graph that holds all such translations.
"""

from collections.abc import Mapping

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.component import Component
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import BuildsGraph
from ebmt_torch.search.chart import build_chart
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.options import Options


@register("chart")
class Chart(Component, BuildsGraph):
    """Builds a CKY chart from the options, with glue rules (Chiang, 2007, §3.3 and §5.1)."""

    thread_safe = inference_safe = True
    # `glue` counts joins in source order, `gaps` gaps, and `swaps` rules that reverse two gaps.
    weights: Mapping[str, float] = {"glue": 0.0, "gaps": -0.4, "swaps": 0.0}

    def graph(self, batch: Batch, options: Options) -> Forest:
        return build_chart(batch.ids, options)

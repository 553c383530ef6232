"""What a notebook shows of a fitted model."""

from html import escape

import numpy as np

from darts_cnc._pipeline import FittedPanel
from darts_cnc._runtime.caveats import first_few
from darts_cnc._stages.equations import ShrinkageClusters

_LONGEST_NAME = 60


def overview(title: str, fitted: FittedPanel) -> str:
    """Return a table in HTML. Its classes keep Jupyter from reading "$" as mathematics."""
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(text)}</td></tr>'
        for name, text in _facts(fitted).items()
        if text
    )
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>'
        f"{rows}</table>"
    )


def _facts(fitted: FittedPanel) -> dict[str, str]:
    clock, stage, n = fitted.layout.clock, fitted.stage, len(fitted.labels)
    valued, sizes = fitted.starts < fitted.identity.ends, fitted.clusters.sizes
    first = clock.labels(np.unique(fitted.starts[valued])).min()
    last = clock.labels(np.unique(fitted.identity.ends) - 1).max()
    span = f"{first} to {last}".replace(" 00:00:00", "")

    def named(rows: np.ndarray) -> str:
        names = first_few(rows, lambda k: f"“{fitted.identity.label(k)[:_LONGEST_NAME]}”")
        return f"{len(rows):,}: {names}" if len(rows) else ""

    facts = {
        "Series": named(np.arange(n)),
        "History": f"{span}, in steps of {getattr(clock.freq, 'freqstr', clock.freq)}",
        "Clusters": f"{np.count_nonzero(sizes):,}, of up to {sizes.max():,} series",
        "Covariates": ", ".join(str(x) for one in fitted.covariate_names.values() for x in one),
        "Too short for a cluster": named(np.flatnonzero(~fitted.usable())),
        "With gaps": named(np.flatnonzero(fitted.gaps)),
    }
    if isinstance(stage, ShrinkageClusters):
        aside = stage.equation.adjustment.screen.counts.any(1)
        facts["With values set aside"] = named(np.sort(fitted.clusters.order[aside]))
        facts["Calendar"] = ", ".join(stage.calendar_parts(clock))
        facts["Blended share"] = (
            f"{share:.2f}" if (share := stage.chosen_settings().get("blend")) else ""
        )
    return facts

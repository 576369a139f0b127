"""One page for a batch, with everything in it: previews, settings and warnings."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

from gpudeconv._pictures import data_url
from gpudeconv._version import __version__
from gpudeconv.io.atomic import replacing
from gpudeconv.pipeline import preview
from gpudeconv.pipeline.record import Outcome, facts, preview_path

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; max-width: 75em; padding: 0 1em;
       color: #1c1c1c; overflow-wrap: anywhere }
section { border-top: 1px solid #ccc; padding: 1em 0 }
.row { display: flex; flex-wrap: wrap; gap: 1em; align-items: start; margin: .8em 0 }
figure { margin: 0; flex: 0 1 16em } figure:first-child { flex: 0 1 32em }
figcaption { display: flex; justify-content: space-between; color: #555 }
img, input { display: block; width: 100%; margin: 0 }
.pair { position: relative }
.pair img + img { position: absolute; inset: 0; height: 100%;
                  clip-path: inset(0 0 0 var(--at, 50%)) }
.pair::after { content: ""; position: absolute; inset: 0 auto 0 var(--at, 50%);
               border-left: 1px solid white }
h2 { font-size: 1.1em; margin: 0 } h3 { font-size: 1em; margin: 1em 0 0 } p { margin: .3em 0 }
td, th { padding: .1em 1.5em .1em 0; text-align: left }
.failed { color: #b00020 } .warning { color: #8a5300 }
"""
_SLIDER = (
    '<input type="range" aria-label="From recorded to restored" '
    "oninput=\"this.parentNode.style.setProperty('--at', this.value + '%')\">"
)


def summary(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    return (
        f"{counts['done']} done, {counts['skipped']} skipped as finished, {counts['failed']} failed"
    )


def save(path: Path, outcomes: Sequence[Outcome]) -> None:
    rows = "".join(
        f'<tr><td><a href="#r{i}">{escape(str(o.source))}</a><td class="{o.status}">{o.status}'
        f"<td>{len(o.warnings) or ''}"
        for i, o in enumerate(outcomes)
    )
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="replace") as page:
        page.write(
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width">'
            f"<title>gpudeconv: {summary(outcomes)}</title><style>{_STYLE}</style>"
            f"<h1>{summary(outcomes)}</h1><p>gpudeconv {__version__}. Pictures are maximum "
            "projections of the first series and time point, each scaled by itself. The residual "
            "is the recording less the result blurred again, red where light is unexplained; "
            "with a right PSF it is only noise.</p>"
            f"<table><tr><th>Input<th>Status<th>Warnings{rows}</table><br>"
        )
        for index, outcome in enumerate(outcomes):
            page.write(_section(index, outcome, path.parent))
        page.write("</html>\n")


def _section(index: int, outcome: Outcome, folder: Path) -> str:
    parts = [f"<h2>{escape(str(outcome.source))}</h2>"]
    if outcome.status == "failed" or outcome.output is None:
        parts.append(f'<p class="failed">{escape(outcome.error)}</p>')
    else:
        parts.append(
            f"<p>{escape(os.path.relpath(outcome.output, folder))}, {outcome.seconds:.0f} s</p>"
        )
        with suppress(OSError, ValueError):  # there may be no preview
            parts += map(_figures, preview.panels(preview_path(outcome.output)))
    parts += [f'<p class="warning">{escape(message)}</p>' for message in outcome.warnings]
    for entry in outcome.chosen:
        parts.append(f"<h3>Series {entry['series']:d}, channel {entry['channel']:d}</h3>")
        parts += [f"<p>{escape(title)}: {escape(text)}</p>" for title, text in facts(entry)]
    return f'<section id="r{index}">{"".join(parts)}</section>'


def _figures(panels: list[tuple[str, Any]]) -> str:
    """The first two share a frame, if they show the same view."""
    images = [f'<img alt="{escape(title)}" src="{data_url(each)}">' for title, each in panels]
    titles = [f"<span>{escape(title)}</span>" for title, _ in panels]
    if len(panels) > 1 and abs(panels[0][1].height / panels[1][1].height - 1) < 0.05:
        images[:2] = [f'<div class="pair">{images[0]}{images[1]}</div>{_SLIDER}']
        titles[:2] = [titles[0] + titles[1]]
    pairs = zip(images, titles, strict=True)
    figures = (
        f"<figure>{image}<figcaption>{title}</figcaption></figure>" for image, title in pairs
    )
    return f'<div class="row">{"".join(figures)}</div>'

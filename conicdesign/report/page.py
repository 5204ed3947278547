"""The facts and pictures of the report. The template holds its words."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import jinja2

from conicdesign import plots
from conicdesign.atomic import atomic_write, check_writable
from conicdesign.designs.design import Design, check_design
from conicdesign.designs.standard import coins_like
from conicdesign.errors import ConicDesignWarning, MissingExtraError, import_extra, listing, warn
from conicdesign.io.archive.verify import verify
from conicdesign.io.tables.source import FilePath
from conicdesign.planning.evaluate import evaluate
from conicdesign.planning.power import minimum_detectable_effect


def write_report(design: Design, path: FilePath, *, force: bool = False) -> None:
    """Write a page to attach to a pre-analysis plan. It needs no network and runs no script.

    It gives the design in words, its gain, certificate, constraints, warnings and fingerprint,
    and with the ``plot`` extra its pictures. An existing file is replaced only with ``force``.
    """
    check_design(design)
    check_writable(path, force=force)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("conicdesign.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"number": _number, "listing": listing}
    try:
        import_extra("matplotlib", "plot")
        illustrated = True
    except MissingExtraError as error:
        warn(f"The report has no pictures. {error}")
        illustrated = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConicDesignWarning)  # They are on the page.
        page = templates.get_template("page.html").render(
            design=design,
            problem=design.problem,
            facts=design._facts(),
            evaluation=evaluate(design),
            verification=verify(design),
            detectable={
                name: minimum_detectable_effect(design, of=name)
                for name in design.problem._model.names
            },
            pictures=list(_pictures(design)) if illustrated else [],
            version=metadata.version("conicdesign"),
        )
    with atomic_write(path, force=force) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _pictures(design: Design) -> Iterator[tuple[str, str]]:
    from matplotlib.figure import Figure

    problem = design.problem
    both = {"Bernoulli": coins_like(design), "this design": design}
    drawings: dict[str, Callable[[Any], Any]] = {
        "Who is exposed to whom.": lambda ax: plots.exposure(problem.exposure, ax),
        "Which units tend to share an assignment.": lambda ax: plots.correlation(design, ax),
        "Worst-case power, with the effect in units of σ.": lambda ax: plots.power(both, ax),
    }
    for caption, draw in drawings.items():
        figure, image = Figure((5, 4), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
        yield caption, base64.b64encode(image.getvalue()).decode()


def _number(value: float, digits: int = 4) -> str:
    return f"{value:,.{digits}g}".replace("inf", "∞") if not math.isnan(value) else "–"

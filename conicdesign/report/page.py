"""The facts and pictures of the report. The template holds its words."""

import base64
import io
import shlex
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import metadata
from typing import Any

import jinja2

from conicdesign import plots
from conicdesign.atomic import atomic_write, check_writable
from conicdesign.designs.design import Design, check_design
from conicdesign.designs.standard import coins_like
from conicdesign.designs.stream import check_seed
from conicdesign.errors import (
    ConicDesignWarning,
    MissingExtraError,
    check_choice,
    import_extra,
    warn,
)
from conicdesign.io.archive.store import file_of
from conicdesign.io.archive.verify import verify
from conicdesign.io.tables.source import FilePath
from conicdesign.planning.evaluate import evaluate
from conicdesign.planning.power import minimum_detectable_effect, typical_sd
from conicdesign.report.words import Words, number


def write_report(
    design: Design,
    path: FilePath,
    *,
    title: str | None = None,
    units: str = "units",
    definitions: Mapping[str, str] | None = None,
    seed: int | None = None,
    outcomes: Sequence[str] = (),
    by: Sequence[str] = (),
    takeup: bool = False,
    sigma: float | None = None,
    force: bool = False,
) -> None:
    """Write a page to attach to a pre-analysis plan. It needs no network and runs no script.

    It gives the design in words, the estimating equation, the detectable effects, the planned
    analysis, and how to audit it. With the ``plot`` extra it has pictures.

    Parameters
    ----------
    title, units
        The study's name, and what is treated, in the plural, such as ``"households"``.
    definitions
        By exposure, what it is in your words. The design knows only its weights.
    seed
        That of the draw, if the page is to register it.
    outcomes, by, takeup
        The plan: the outcomes' names, those of the variables that make subgroups, and whether
        effects of the treatment received will be estimated too.
    sigma
        As for :func:`power`. Without it, effects are in standard deviations of the outcome.
    force
        Replace an existing file.

    Examples
    --------
    >>> W, households = cd.village_network(villages=3, size=12)
    >>> design = cd.implement(cd.solve(cd.Problem(W, other="direct")))
    >>> cd.write_report(design, "plan.html", title="A pilot", units="households")
    """
    check_design(design)
    check_writable(path, force=force)
    words, coins = Words(design, units), coins_like(design)
    exposures = dict(words.exposures())
    for name, text in (definitions or {}).items():
        check_choice("The exposure to define", name, exposures)
        exposures[name] = text
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("conicdesign.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"number": number}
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
            words=words,
            exposures=exposures,
            seed=None if seed is None else check_seed(seed),
            title=title or "Experimental design",
            plan={"outcomes": _names(outcomes), "by": _names(by), "takeup": takeup},
            sigma=sigma if design.problem._errors is None else typical_sd(design.problem, sigma),
            noise=typical_sd(design.problem, sigma) / typical_sd(design.problem, None),
            archive=shlex.quote(file_of(design) or "ARCHIVE"),
            evaluation=evaluate(design),
            verification=verify(design),
            detectable={
                name: [
                    minimum_detectable_effect(each, of=name, sigma=sigma)
                    for each in (design, coins)
                ]
                for name in design.problem._model.names
            },
            pictures=list(_pictures(design, coins, sigma)) if illustrated else [],
            version=metadata.version("conicdesign"),
        )
    with atomic_write(path, force=force) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _pictures(design: Design, coins: Design, sigma: float | None) -> Iterator[tuple[str, str]]:
    from matplotlib.figure import Figure

    both = {"coin flips": coins, "this design": design}
    drawings: dict[str, Callable[[Any], Any]] = {
        "An effect is learnt from differences in exposure.": lambda ax: plots.variation(both, ax),
        "Power for the first effect, under the worst errors.": lambda ax: plots.power(
            both, ax, sigma=sigma
        ),
        "Red pairs tend to share their assignment.": lambda ax: plots.correlation(design, ax),
    }
    for caption, draw in drawings.items():
        figure, image = Figure((5, 4), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
        yield caption, base64.b64encode(image.getvalue()).decode()


def _names(given: Sequence[str]) -> str:
    return given if isinstance(given, str) else ", ".join(map(str, given))

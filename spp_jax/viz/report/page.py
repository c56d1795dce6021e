"""Filling in the templates. Whatever they are given is escaped."""

from __future__ import annotations

from dataclasses import dataclass

from spp_jax.progress import one_line
from spp_jax.version import __version__
from spp_jax.viz.report.folder import SIGNATURE


@dataclass(frozen=True)
class Heading:
    """What was scored, on what, and what a reader has to know before believing it."""

    subject: str
    data: str
    split: str | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def percent(share: float | None) -> str:
    return "\N{EN DASH}" if share is None else f"{share:.1%}"


def render(template: str, heading: Heading, **content: object) -> str:
    import jinja2  # Only a report needs it.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spp_jax.viz.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(percent=percent, number="{:,}".format, name=one_line)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    common = {"heading": heading, "signature": SIGNATURE, "version": __version__}
    return environment.get_template(template).render(common | content)

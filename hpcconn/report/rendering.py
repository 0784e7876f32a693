"""The drawing style and the templates that all pages share."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jinja2


@contextmanager
def plain_matplotlib() -> Iterator[None]:
    """With its defaults, whatever the user's matplotlibrc says."""
    logger = logging.getLogger("matplotlib")
    level = logger.level
    # Under a read-only home it keeps its cache in a temporary folder, which needs no remark.
    logger.setLevel(logging.ERROR)
    try:
        import matplotlib.style

        style = ["default", {"svg.fonttype": "none", "svg.hashsalt": "hpcconn"}]
        with matplotlib.style.context(style), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            yield
    finally:
        logger.setLevel(level)


def template(name: str) -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcconn.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name)

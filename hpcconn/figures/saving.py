"""A finished figure as the bytes of its files."""

from io import BytesIO

from matplotlib.figure import Figure


def png_and_svg(figure: Figure, dpi: int) -> tuple[bytes, bytes]:
    """The figure's layout is fixed afterwards."""
    figure.set_dpi(dpi)
    if layout := figure.get_layout_engine():  # once, rather than for each file
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(png := BytesIO(), format="png", dpi=dpi, pil_kwargs={"compress_level": 2})
    figure.savefig(svg := BytesIO(), format="svg", dpi=dpi, metadata={"Date": None})
    return png.getvalue(), svg.getvalue()

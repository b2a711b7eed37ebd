"""Self-contained HTML pages: templates that escape every value, and images embedded in the page."""

import base64
import io
from dataclasses import dataclass
from importlib import metadata

import jinja2
from PIL import Image


@dataclass(frozen=True)
class Picture:
    """A PNG, GIF or WebP image with the words that go with it."""

    title: str
    caption: str
    data: bytes

    @property
    def uri(self) -> str:
        with Image.open(io.BytesIO(self.data)) as image:
            return f"data:{image.get_format_mimetype()};base64,{base64.b64encode(self.data).decode('ascii')}"

    @property
    def size(self) -> tuple[int, int]:
        with Image.open(io.BytesIO(self.data)) as image:
            return image.size


def compact(png: bytes) -> bytes:
    """Make a copy of a figure for a page: lossless WebP in 128 colours, which is several times smaller."""
    with Image.open(io.BytesIO(png)) as image:
        reduced = image.convert("RGB").quantize(128, method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    buffer = io.BytesIO()
    reduced.save(buffer, "WEBP", lossless=True, method=1, quality=30)
    return buffer.getvalue()


def installed_versions(*packages: str) -> dict[str, str]:
    """Find the versions of those packages that are installed, without importing them."""
    versions = {}
    for package in packages:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions


def render_page(template: str, package: str = "lagtorch.figures", **context: object) -> bytes:
    """Fill a file of a package's templates/. Pages extend `base.html` and take their parts from `parts.html`."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(package), jinja2.PackageLoader("lagtorch.figures")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # A command line can hold file names that are not valid Unicode.
    return environment.get_template(template).render(context).encode("utf-8", errors="replace")

"""Self-contained HTML pages, in which users' text stays text."""

import base64
from pathlib import Path
from typing import Any

import jinja2

_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("lerobot_adaflow.reports"), autoescape=True)


def write_page(path: Path, **values: Any) -> None:
    """Fill the template that has this file's name."""
    path.write_text(_TEMPLATES.get_template(f"{path.name}.jinja").render(values), encoding="utf-8")


def data_uri(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"

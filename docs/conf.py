"""How Sphinx makes a site of the manual. The pages are plain Markdown, so all else is added here."""

import re
from pathlib import Path

HERE = Path(__file__).parent

project, html_title, html_theme = "dafilter", "dafilter", "furo"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_show_copyright = html_copy_source = False
smartquotes = False  # a value such as "auto" must survive being copied into a case
highlight_language = "none"
html_static_path, html_css_files = ["_static"], ["site.css"]


def front_page() -> str:
    """The README, whose list of pages also becomes the site's menu."""
    text = (HERE.parent / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    for caption, links in re.findall(
        r"^\| (.+?) \| (\[.*) \|$", text.partition("## Manual")[2], re.M
    ):
        pages = "\n".join(re.findall(r"\]\((.+?)\.md\)", links))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return text


def rewrite(app: object, name: str, source: list[str]) -> None:
    text = front_page() if name == "index" else source[0]
    text = re.sub(r"^```csv", "```text", text, flags=re.M)
    text = re.sub(
        r'^```(\w+) title="(.+?)"', r"```{code-block} \1\n:caption: \2\n", text, flags=re.M
    )
    shown = r"\g<0>\n\n```{literalinclude} \1\n:language: python\n```"
    source[0] = re.sub(r"^The script is \[.*\]\((.+\.py)\)\.$", shown, text, flags=re.M)


def setup(app) -> None:
    app.connect("source-read", rewrite)
